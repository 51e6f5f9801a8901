"""The assertions that other tests rest on can fail, and noise earns no pass."""

import numpy as np
import pytest

from tests.support import assert_mean
from validation.common import within_errors

# Its mean is 0, with a standard error of 0.01.
NOISE = np.tile([-1.0, 1.0], 5000)


@pytest.mark.parametrize(
    ("samples", "expected", "cap", "cause"),
    [
        (1.05 + NOISE, 1, None, "off by"),
        (1 + 3 * NOISE, 1, None, "too noisy"),
        (3 * NOISE, 0, 0.1, "too noisy"),
        (np.nan * NOISE, 1, None, "too noisy"),
        (NOISE, 0, None, "give a `cap`"),
        (1 + 3 * NOISE, 1, 5, "only then"),
    ],
)
def test_a_biased_or_noisy_mean_is_refused(samples, expected, cap, cause):
    with pytest.raises(AssertionError, match=cause):
        assert_mean(samples, expected, cap=cap)


@pytest.mark.parametrize(
    ("obtained", "error", "passed"), [(1.04, 0.01, True), (1.05, 0.01, False), (1, 0.02, False)]
)
def test_a_biased_or_noisy_figure_misses_in_validation(obtained, error, passed):
    assert within_errors("ratio", 1, obtained, error, cap=0.05).passed == passed
