"""The command's cache of compiled programs."""

import os
import subprocess
import sys
from unittest import mock

import pytest

from jaxpf.cli import startup


def test_the_entries_that_were_read_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(startup, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(startup, "MAX_CACHE_BYTES", 25)
    monkeypatch.setattr(startup, "jax", mock.Mock(**{"config.values": {"jax_compilation_cache_dir": None}}))
    for name, read_at in {"old": 1, "new": 3, "middle": 2}.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (read_at, 0))
    startup.prepare()
    assert {path.name for path in tmp_path.iterdir()} == {"new", "middle"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache only on Linux")
def test_an_entry_that_was_cut_short_is_written_again_without_a_warning(tmp_path):
    command = [sys.executable, "-c", "from jaxpf.cli.main import main; main()"]
    command += ["simulate", "ar1", "--param", "phi=0.5", "--length", "3", "--strict"]
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}

    def run():
        options = {"env": environment | {"XDG_CACHE_HOME": str(tmp_path)}, "capture_output": True}
        return subprocess.run(command, check=True, **options)

    first = run()
    entry = max((tmp_path / "jaxpf").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    again = run()
    assert (again.stdout, again.stderr) == (first.stdout, first.stderr)
    assert entry.stat().st_size > 100
