import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from jaxpf.base.archive import read_archive


@pytest.mark.slow
def test_hosts_with_other_clocks_memories_and_signals_stay_in_step(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.inference.unlike_hosts", address, "2"]
    root = Path(__file__).parents[2]
    processes = [subprocess.Popen([*command, number, tmp_path], cwd=root) for number in "01"]
    try:
        assert [process.wait(240) for process in processes] == [-signal.SIGTERM] * 2
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [read_archive(tmp_path / f"own{number}", "pmmh").metadata["done"] for number in "01"] == [3, 3]
