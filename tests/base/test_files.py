import errno
import os
import stat

import pytest

from jaxpf.base import files
from jaxpf.base.archive import Archive, read_archive, write_archive


def save(path, step):
    write_archive(path, Archive("pmmh", {"step": step}, {}))


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_permissions_from_the_first_byte_and_a_link_stays(mode, tmp_path):
    path, link = tmp_path / "file", tmp_path / "link"
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    with files.replacing(link) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == mode
        file.write(b"new")
    assert (link.is_symlink(), path.read_bytes()) == (True, b"new")
    save(link, 1)
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_the_file_is_synced_before_its_rename_and_the_folder_after(tmp_path, monkeypatch):
    path, seen = tmp_path / "file", []
    monkeypatch.setattr(os, "fsync", lambda number: seen.append((os.fstat(number).st_ino, path.exists())))
    save(path, 1)
    assert seen == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_rename_that_is_refused_is_an_error_about_the_file_itself(tmp_path, monkeypatch):
    def blocked(source, target):
        raise OSError(errno.EACCES, "In use", str(source))

    path = tmp_path / "file"
    save(path, 1)
    monkeypatch.setattr(os, "replace", blocked)
    with pytest.raises(PermissionError) as caught:
        save(path, 2)
    assert caught.value.filename == str(path)
    assert read_archive(path, "pmmh").metadata == {"step": 1}
    assert list(tmp_path.iterdir()) == [path]


def test_saving_needs_nothing_that_windows_lacks(tmp_path, monkeypatch):
    def no_folders(path, *arguments):
        raise PermissionError(errno.EACCES, "Permission denied", path)

    for name in ("chown", "fchown", "fchmod", "O_DIRECTORY"):
        monkeypatch.delattr(os, name)
    monkeypatch.setattr(os, "open", no_folders)
    for step in (1, 2):
        save(tmp_path / "file", step)
    assert read_archive(tmp_path / "file", "pmmh").metadata == {"step": 2}


def test_a_full_disk_leaves_the_old_table(tmp_path, monkeypatch):
    def full(number):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "table"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="table"):
        files.write_file(path, b"new")
    assert path.read_bytes() == b"old"


def test_a_pipe_is_written_into(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        files.write_file(pipe, b"new")
        assert reader.read() == b"new"
