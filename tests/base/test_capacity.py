import os

import pytest

from jaxpf.base import capacity


@pytest.mark.parametrize(("written", "limit"), [("1000000\n", 10**6), ("max\n", None), (f"{2**63}\n", None)])
def test_a_container_limits_the_memory(written, limit, tmp_path, monkeypatch):
    (path := tmp_path / "memory.max").write_text(written)
    monkeypatch.setattr(capacity, "_CONTAINER_LIMITS", (path, tmp_path / "absent"))
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert capacity.host_bytes.__wrapped__() == pytest.approx(limit or machine, rel=0.01)
