import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jaxpf as pf
from jaxpf.random import Normal
from tests.support import KEY, PHI, ar1_log_likelihood, ar1_series, assert_unbiased, replicate, slow


class SeedLast:
    """Distrax's way of taking the key."""

    def __init__(self, mean, sd):
        self.law = Normal(mean, sd)
        self.log_prob = self.law.log_prob

    def sample(self, *, seed, sample_shape=()):
        return self.law.sample(seed)


@pytest.mark.parametrize("normal", [Normal, slow(numpyro.Normal), slow(SeedLast)])
def test_model_from_distributions(normal):
    model = pf.Model.from_distributions(
        initial=lambda params, ctx: normal(0.0, 1e-6),
        transition=lambda x, params, ctx: normal(params["phi"] * x, 1.0),
        observation=lambda x, params, ctx: normal(x * np.ones(2), 1.0),
        constraints={"phi": pf.interval(-1, 1)},
    )
    ys = ar1_series(4)
    one_component = np.column_stack([ys, np.full(4, np.nan)])
    assert_unbiased(
        replicate(lambda key: pf.log_likelihood(key, model, PHI, one_component, 8), 20_000),
        ar1_log_likelihood(ys, 0.6),
    )
    assert model.log_transition(1.0, 2.0, PHI, None) == pytest.approx(stats.norm.logpdf(1, 1.2))
    assert pf.simulate(KEY, model, PHI, 3).observations.shape == (3, 2)


@pytest.mark.slow
def test_dicts_of_distributions_and_joint_laws():
    model = pf.Model.from_distributions(
        initial=lambda params, ctx: {"a": Normal(0, 1), "b": Normal(0, 1)},
        transition=lambda x, params, ctx: {name: Normal(value, 1) for name, value in x.items()},
        observation=lambda x, params, ctx: numpyro.MultivariateNormal(
            jax.numpy.array([x["a"], x["b"]]), np.eye(2)
        ),
    )
    values = replicate(lambda key: pf.log_likelihood(key, model, {}, [[1.0, -1.0]], 8), 20_000)
    assert_unbiased(values, stats.norm.logpdf([1, -1], scale=3**0.5).sum())
    with pytest.raises(pf.ModelError, match="expected an object with `sample` and `log_prob`"):
        pf.simulate(KEY, pf.Model.from_distributions(lambda *_: 0.0, lambda *_: 0.0, lambda *_: 0.0), {}, 1)
