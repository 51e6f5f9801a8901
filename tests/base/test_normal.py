import numpy as np
from scipy import special

from jaxpf.base.normal import normal_from

# Evenly over the middle, and geometrically down to the very first word.
LOWER_HALF = np.unique(np.r_[np.arange(0, 2**31, 4099), np.geomspace(1, 2**31, 10**5).astype(int) - 1])


def test_it_is_the_normal_quantile_into_the_far_tail():
    exact = special.ndtri((LOWER_HALF + 0.5) / 2**32)
    assert exact[0] < -6.3
    np.testing.assert_allclose(normal_from(LOWER_HALF.astype(np.uint32)), exact, rtol=5e-7, atol=1e-9)


def test_the_upper_half_mirrors_the_lower():
    words = LOWER_HALF.astype(np.uint32)
    np.testing.assert_allclose(normal_from(~words), -normal_from(words), rtol=3e-7)
