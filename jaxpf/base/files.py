"""Writing files so that a crash, a power cut or another program's open handle loses nothing."""

import contextlib
import errno
import glob
import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeVar

FilePath: TypeAlias = str | os.PathLike[str]

_Result = TypeVar("_Result")
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)
_TAG_BYTES = 4
# The folder is closed to us, or the file is mounted by itself, as in a container.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.ENAMETOOLONG)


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
        patiently(lambda: partial.replace(path))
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
    """Replace a file in one step where that can be done, and otherwise write into it."""
    if is_ordinary(path):
        try:
            with replacing(path) as file:
                file.write(content)
            return
        except OSError as error:
            if error.errno not in _CANNOT_REPLACE:
                raise
    path.write_bytes(content)


def append(path: Path, content: bytes) -> None:
    """Add to a file, and wait until the disk has it."""
    is_new = not path.exists()
    with patiently(lambda: path.open("ab")) as file:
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


def patiently(action: Callable[[], _Result]) -> _Result:
    """Try for some seconds. Windows refuses a file that a reader or a virus scanner has open."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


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
    """As far as this user and this disk allow."""
    if not old.exists():
        return
    status = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))
