import numpy as np
import pytest

import jaxpf as pf
from tests.support import KEY

PARAMS = {"beta": 30.0, "sigma": 4.0, "gamma": 6.0, "birth_rate": 0.002, "susceptible": 0.3, "rho": 0.5}
PARAMS |= {"k": 20.0, "beta_sd": 0.05, "rho_sd": 0.05}


@pytest.mark.slow
def test_yearly_counts_by_age_add_up_to_the_months():
    params = PARAMS | {"adult_contact": 0.3, "susceptible_adults": 0.05, "k_age": 20.0}
    # Twelfths of a year are not exact in binary.
    months = pf.Series(np.zeros(24), times=1921 + np.arange(1, 25) / 12)
    yearly = {name: 12 * params[name] for name in ("beta", "sigma", "gamma", "birth_rate")}
    x = pf.simulate(KEY, pf.models.outbreak_by_age(100_000, 1 / 96), params | yearly, months).states
    assert x["year_adults"][11] > 0
    assert (x["year_children"] + x["year_adults"] == x["cases"].reshape(2, 12).cumsum(axis=1).ravel()).all()


@pytest.mark.slow
def test_the_skeleton_settles_at_the_endemic_equilibrium():
    params = PARAMS | {"birth_rate": 0.2, "imports": 1e-6}
    x = pf.simulate(KEY, pf.models.outbreak(100_000, 0.05, kind="skeleton"), params, 100).states
    susceptible = 100_000 * 6 / 30
    np.testing.assert_allclose(
        [x["S"][-1], x["cases"][-1]], [susceptible, 0.2 * (100_000 - susceptible)], 1e-3
    )
