import numpy as np
import pytest

import jaxpf as pf
from tests.support import AR1, KEY, PHI

pytestmark = pytest.mark.usefixtures("quick_compiling")


def after(ys, **options):
    live = pf.OnlineFilter(KEY, AR1, PHI, 50, **options)
    live.update(ys)
    return live


def assert_alike(live, other):
    np.testing.assert_array_equal(live.particles, other.particles)
    assert (live.log_likelihood, live.time) == (other.log_likelihood, other.time)


def test_a_revised_filter_is_the_one_that_had_the_right_values(tmp_path):
    live = after([1.0, 9.0, np.nan, 9.0], revisable=3)
    live.revise([0.5, -1.0])
    live.save(tmp_path / "live.npz")
    live = pf.OnlineFilter.load(tmp_path / "live.npz", AR1)
    live.revise(2.0, time=2)
    live.update(0.3)
    assert_alike(live, after([1.0, 2.0, 0.5, -1.0, 0.3]))


def test_the_first_observation_may_be_revised_by_its_date():
    options = {"t0": "2024-01-01", "unit": "week"}
    live = after([9.0, 2.0], revisable=5, **options)
    live.revise([1.0], time=["2024-01-08"])
    assert_alike(live, after([1.0, 2.0], **options))


def test_a_revision_that_fails_changes_nothing():
    live = after([1.0, 2.0, 3.0], revisable=2)
    for arguments in ((0.0, 1), ([0.0] * 3,), (0.0, 2.5)):
        with pytest.raises(ValueError, match="Only the observations at 2, 3 can be revised"):
            live.revise(*arguments)
    with pytest.raises(pf.ImpossibleObservationError):
        live.revise([0.0, 1e30])
    assert_alike(live, after([1.0, 2.0, 3.0]))
    with pytest.raises(ValueError, match="`revisable`"):
        after([1.0]).revise(2.0)
