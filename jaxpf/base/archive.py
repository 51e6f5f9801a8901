"""The checkpoint file: a zip of plain arrays and one JSON manifest, with a version and a checksum."""

import hashlib
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.base.columns import assemble, disassemble
from jaxpf.base.display import describe
from jaxpf.base.errors import CheckpointError
from jaxpf.base.files import FilePath, replacing
from jaxpf.base.records import PyTree, is_key, structure
from jaxpf.base.stored_names import named_leaves

FORMAT_VERSION = 3
_MANIFEST = "manifest.json"
# A file may expand to this, or to ten times its size.
_MAX_EXPANDED_BYTES = 64 * 2**20
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)


class Archive(NamedTuple):
    """What a checkpoint holds. ``kind`` names the algorithm that wrote it."""

    kind: str
    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_archive(path: FilePath, archive: Archive) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    manifest = {
        "format": "jaxpf",
        "version": FORMAT_VERSION,
        "kind": archive.kind,
        "metadata": archive.metadata,
        "arrays": list(archive.arrays),
        "sha256": _checksum(archive),
    }
    require_folder(path)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
        for number, array in enumerate(archive.arrays.values()):
            with bundle.open(f"{number}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, _storable(array), allow_pickle=False)


def require_folder(path: FilePath) -> None:
    """Refuse a place where no checkpoint can be written."""
    folder = Path(path).resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write the checkpoint {path}: there is no folder {folder}.")


def read_archive(path: FilePath, kind: str) -> Archive:
    """Read a checkpoint that this algorithm wrote."""
    with Path(path).open("rb") as file:
        try:
            archive, checksum = _read(path, zipfile.ZipFile(file))
        except CheckpointError:
            raise
        except (*_UNREADABLE, OSError) as error:
            message = f"{path} is damaged, cut short, or not a jaxpf checkpoint ({error})."
            raise CheckpointError(message) from error
    if checksum != _checksum(archive):
        raise CheckpointError(f"{path} has been altered since it was saved: its checksum does not match.")
    if archive.kind != kind:
        raise CheckpointError(f"{path} is a checkpoint of pf.{archive.kind}, not of pf.{kind}.")
    return archive


def _read(path: FilePath, bundle: zipfile.ZipFile) -> tuple[Archive, str]:
    size, expanded = Path(path).stat().st_size, sum(info.file_size for info in bundle.infolist())
    if expanded > (limit := max(10 * size, _MAX_EXPANDED_BYTES)):
        raise CheckpointError(
            f"{path} has {size:,} bytes and would expand to {expanded:,}, past the limit of {limit:,}. jaxpf "
            "does not compress a checkpoint: if another program has, zip its entries again without that."
        )
    manifest = json.loads(bundle.read(_MANIFEST))
    if manifest["format"] != "jaxpf":
        raise ValueError("its format is another")
    if manifest["version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {manifest['version']}, and this jaxpf reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxpf."
        )
    arrays = {}
    for number, name in enumerate(manifest["arrays"]):
        arrays[name] = _typed(_read_array(bundle, bundle.getinfo(f"{number}.npy")))
    return Archive(manifest["kind"], manifest["metadata"], arrays), manifest["sha256"]


def _read_array(bundle: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates what a header asks for, so that is first held against the entry's size."""
    with bundle.open(info) as entry:
        is_short = np.lib.format.read_magic(entry) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(entry)
        if math.prod(shape) * dtype.itemsize > info.file_size:
            raise ValueError(f"an entry of {info.file_size:,} bytes claims to hold {dtype}{list(shape)}")
        entry.seek(0)
        return np.lib.format.read_array(entry, allow_pickle=False)


def _storable(array: np.ndarray) -> np.ndarray:
    """A .npy file knows only NumPy's types. Any other, such as bfloat16, is bytes in a field of its name."""
    is_foreign = array.dtype.isbuiltin == 2
    return array.view([(array.dtype.name, f"V{array.itemsize}")]) if is_foreign else array


def _typed(array: np.ndarray) -> np.ndarray:
    """The inverse of `_storable`. Older files have no name, but only one such type has two bytes."""
    if array.dtype.names:
        return array.view(jnp.dtype(array.dtype.names[0]))
    return array.view(jnp.bfloat16) if array.dtype.str == "|V2" else array


def _checksum(archive: Archive) -> str:
    return digest(archive.arrays, [archive.kind, archive.metadata])


def digest(arrays: Mapping[str, np.ndarray], notes: object = None) -> str:
    """The SHA-256 of named arrays and anything that JSON can hold."""
    headers = [(name, array.dtype.str.replace("|V", "<V"), array.shape) for name, array in arrays.items()]
    result = hashlib.sha256(json.dumps([notes, headers], sort_keys=True).encode())
    for array in arrays.values():
        result.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return result.hexdigest()


def to_arrays(prefix: str, tree: PyTree) -> dict[str, np.ndarray]:
    """A pytree's leaves by their stored paths, with particles in the user's form."""
    return {name: np.asarray(leaf) for name, leaf in named_leaves(prefix, _plain(tree))}


def from_arrays(prefix: str, like: PyTree, arrays: Mapping[str, np.ndarray], path: FilePath) -> PyTree:
    """The inverse of `to_arrays`, given the shapes that the pytree must have."""
    plain = jax.eval_shape(_plain, like)
    wanted = dict(named_leaves(prefix, plain))
    stored = {name: array for name, array in arrays.items() if _has_prefix(name, prefix)}
    for name in {**wanted, **stored}:
        if name in stored and name in wanted and stored[name].dtype.str == "|V1":
            stored[name] = stored[name].view(wanted[name].dtype)
        held, needed = (_layout(table.get(name)) for table in (stored, wanted))
        if held != needed:
            raise CheckpointError(
                f"{path} was saved for another state structure, or with another setting of jax_enable_x64: "
                f"for {name} it holds {held}, where this model has {needed}."
            )
    tree = disassemble(structure(plain).unflatten(stored[name] for name in wanted), like)
    return jax.tree.map(
        lambda leaf, shape: jax.random.wrap_key_data(leaf, dtype=shape.dtype) if is_key(shape) else leaf,
        tree,
        like,
    )


def _has_prefix(name: str, prefix: str) -> bool:
    return name == prefix or name.startswith((f"{prefix}.", f"{prefix}["))


def _layout(array: np.ndarray | jax.ShapeDtypeStruct | None) -> str:
    return "nothing" if array is None else f"{array.dtype}{describe(list(array.shape))}"


def _plain(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, assemble(tree))
