import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_covariance, assert_within_errors, keys


def test_the_observations_have_the_models_covariance():
    count = 20_000
    ys = np.asarray(jax.vmap(lambda key: pf.simulate(key, AR1, PHI, 4).observations)(keys(count)), float)
    products = ys[:, :, None] * ys[:, None, :]
    errors = products.std(axis=0) / count**0.5
    assert_within_errors(products.mean(axis=0), ar1_covariance(4, PHI["phi"]), errors, cap=0.15)


@pytest.mark.parametrize(
    ("function", "where"),
    [("initial", "at t0 = 0"), ("transition", r"at step 0 \(time 1\)"), ("sample_observation", "at step 0")],
)
def test_the_function_that_returned_nan_is_named(function, where):
    model = AR1.replace(**{function: lambda *arguments: getattr(AR1, function)(*arguments) + jnp.nan})
    with pytest.raises(pf.ModelError, match=rf"`{function}` returned NaN or \+inf {where}"):
        pf.simulate(KEY, model, PHI, 3)
