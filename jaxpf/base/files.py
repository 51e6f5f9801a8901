"""Writing files so that a crash or a power cut loses nothing."""

import contextlib
import glob
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

_TAG_BYTES = 4


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes this one's place in one step, so that a crash leaves the old one or the new one."""
    # Resolved, so that a link stays a link.
    path = Path(path).resolve()
    partial = path.with_name(f".{path.name}.{secrets.token_hex(_TAG_BYTES)}.partial")
    try:
        with partial.open("wb") as file:
            _copy_access(path, partial)
            yield file
            sync(file)
        partial.replace(path)
        sync_folder(path)
    except OSError as error:
        # The caller has never heard of the partial file.
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_file(path: Path, content: bytes) -> None:
    """Replace a file in one step, or write into a pipe or a device."""
    with replacing(path) if is_ordinary(path) else path.open("wb") as file:
        file.write(content)


def append(path: Path, content: bytes) -> None:
    """Add to a file, and wait until the disk has it."""
    is_new = not path.exists()
    with path.open("ab") as file:
        file.write(content)
        if is_ordinary(path):
            sync(file)
    if is_new:
        sync_folder(path)


def is_ordinary(path: Path) -> bool:
    """Whether this is, or will be, a file on a disk: not a pipe, a device, or our own standard output."""
    if not path.exists():
        return True
    status = path.stat()
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return False
    return stat.S_ISREG(status.st_mode)


def sync(file: BinaryIO) -> None:
    """Wait until the disk has what was written."""
    file.flush()
    os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """Make a file's name as lasting as its content. Windows and some network disks cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partials(path: Path) -> None:
    """Delete what killed processes left of their attempts to replace this file."""
    path = path.resolve()
    for partial in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 2 * _TAG_BYTES}.partial"):
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """Copy a file's owner, group and mode, as far as this user and this disk allow."""
    if not old.exists():
        return
    status = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))
