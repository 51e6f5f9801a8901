import pytest

from tests.faults import FAULTS, ROOT, file_of


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.name)
def test_a_planted_fault_still_has_its_place_and_its_test(fault):
    assert file_of(fault).is_file()
    file, _, function = fault.test.partition("::")
    assert f"def {function or 'test_'}" in (ROOT / "tests" / file).read_text(encoding="utf-8")
