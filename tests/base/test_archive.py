import json
import zipfile
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.base.archive import Archive, from_arrays, read_archive, to_arrays, write_archive
from tests.support import KEY

TREE = {"level": np.array([[0.5, np.nan]], np.float32), "counts": (np.arange(3, dtype=np.int32), np.True_)}


def test_a_pytree_and_a_key_come_back_from_a_file(tmp_path):
    path = tmp_path / "file"
    write_archive(path, Archive("pmmh", {"step": 3}, to_arrays("tree", TREE) | to_arrays("key", KEY)))
    archive = read_archive(path, "pmmh")
    assert archive.metadata == {"step": 3}
    chex.assert_trees_all_equal(from_arrays("tree", TREE, archive.arrays, path), TREE, strict=True)
    assert from_arrays("key", jax.random.key(1), archive.arrays, path) == KEY


@pytest.mark.parametrize("level", [np.zeros(2, np.float32), np.zeros((1, 2), np.int32), None])
def test_another_shape_dtype_or_structure_is_refused(level):
    with pytest.raises(pf.CheckpointError, match=r"tree\['level'\]"):
        from_arrays("tree", TREE | {"level": level}, to_arrays("tree", TREE), "file")


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "file"
    write_archive(path, Archive("pmmh", {"step": 3}, {}))
    with pytest.raises(ValueError, match="JSON"):
        write_archive(path, Archive("pmmh", {"step": np.nan}, {}))
    assert read_archive(path, "pmmh").metadata == {"step": 3}
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e4m3fn, jnp.float8_e5m2, jnp.int4, jnp.complex64])
def test_every_type_of_jax_comes_back(dtype, tmp_path):
    arrays = {"row": np.array([1, -2]).astype(dtype), "number": np.array(3).astype(dtype)}
    write_archive(tmp_path / "file", Archive("pmmh", {}, arrays))
    chex.assert_trees_all_equal(read_archive(tmp_path / "file", "pmmh").arrays, arrays, strict=True)


def test_a_stored_state_whose_types_have_no_names_opens():
    model = pf.Model(
        lambda key, params, ctx: (jnp.full(2, params["level"]), jnp.full(2, -2, jnp.float8_e4m3)),
        lambda key, x, params, ctx: x,
        lambda y, x, params, ctx: -(y**2),
    )
    live = pf.OnlineFilter.load(Path(__file__).parents[1] / "checkpoints/online_bfloat16_v2.zip", model)
    expected = np.full((4, 2), 1.5, jnp.bfloat16), np.full((4, 2), -2, jnp.float8_e4m3)
    chex.assert_trees_all_equal(jax.device_get(live.particles), expected, strict=True)
    assert live.params["level"].dtype == jnp.bfloat16


@pytest.mark.parametrize(
    ("zeros", "cause"), [(0, r"claims to hold uint8\[10{12}\]"), (2**26, "would expand")]
)
def test_a_small_file_is_refused_before_it_takes_much_memory(zeros, cause, tmp_path):
    manifest = {"format": "jaxpf", "version": 2, "kind": "pmmh", "metadata": {}, "arrays": ["a"]}
    with zipfile.ZipFile(tmp_path / "file", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
        bundle.writestr("manifest.json", json.dumps(manifest))
        with bundle.open("0.npy", "w") as entry:
            header = {"descr": "|u1", "fortran_order": False, "shape": (10**12,)}
            np.lib.format.write_array_header_1_0(entry, header)
            entry.write(bytes(zeros))
    with pytest.raises(pf.CheckpointError, match=cause):
        read_archive(tmp_path / "file", "pmmh")
