import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, norm, poisson
from scipy import stats

import jaxpf as pf
from tests.support import assert_mean, replicate, slow

COUNTS = np.array([1.0, 3, 0, 2])
GRID = np.linspace(-8, 12, 20_001)


def score(mass):
    """Of independent states N(mu, 1), at mu = 1, by quadrature."""
    weights = mass(COUNTS[:, None], GRID) * stats.norm.pdf(GRID, 1)
    return (weights @ (GRID - 1) / weights.sum(axis=1)).sum()


def clipped_poisson(y, x):
    return poisson.logpmf(y, jnp.maximum(x, 0))


def draw(key, x, params, ctx):
    return params + jax.random.normal(key)


def model_of(log_mass, transition=draw):
    return pf.Model(
        lambda key, params, ctx: 1.0,
        transition,
        lambda y, x, params, ctx: log_mass(y, x),
        log_transition=lambda x_next, x, params, ctx: norm.logpdf(x_next, params),
    )


WIDE = pf.Proposal.independent(
    lambda key, y, params, ctx: 1.5 * jax.random.normal(key) + 1,
    lambda x, y, params, ctx: norm.logpdf(x, 1, 1.5),
)
POISSON = score(lambda y, x: stats.poisson.pmf(y, np.maximum(x, 0)))


@pytest.mark.parametrize(
    ("model", "expected", "options"),
    [
        (model_of(clipped_poisson), POISSON, {}),
        slow(model_of(clipped_poisson), POISSON, {"quasi_random": True}),
        slow(model_of(clipped_poisson), POISSON, {"proposal": WIDE}),
        slow(model_of(jax.jit(clipped_poisson)), POISSON, {}),
        slow(
            pf.FeynmanKac(
                lambda key, params: 1.0, draw, lambda x_next, x, params, y: clipped_poisson(y, x_next)
            ),
            POISSON,
            {},
        ),
        slow(
            model_of(lambda y, x: binom.logpmf(y, 3, jnp.clip(x / 4, 0, 1))),
            score(lambda y, x: stats.binom.pmf(y, 3, np.clip(x / 4, 0, 1))),
            {},
        ),
        # The dead are never resampled away, and their next step is NaN.
        slow(
            model_of(
                lambda y, x: jnp.log(jnp.maximum(x, 0)),
                lambda key, x, params, ctx: draw(key, x, params, ctx) + 1e-9 * params * jnp.sqrt(x),
            ),
            score(lambda y, x: np.maximum(x, 0) + 0 * y),
            {"ess_threshold": 0},
        ),
    ],
)
def test_particles_of_weight_zero_leave_the_score_as_it_is(model, expected, options):
    def gradient(key):
        return jax.grad(lambda mu: pf.log_likelihood(key, model, mu, COUNTS, 4000, **options))(1.0)

    assert_mean(replicate(gradient, 40), expected, rounding=0.005)


@pytest.mark.slow
def test_a_parameter_that_the_model_closes_over_is_differentiated_too():
    def estimate(key, scale):
        model = model_of(lambda y, x: clipped_poisson(y, scale * x))
        return pf.log_likelihood(key, model, 1.0, COUNTS, 4000)

    def exact(scale):
        return np.log(
            stats.poisson.pmf(COUNTS[:, None], np.maximum(scale * GRID, 0)) @ stats.norm.pdf(GRID, 1)
        ).sum()

    expected = (exact(2.001) - exact(1.999)) / 0.002
    assert_mean(replicate(lambda key: jax.grad(estimate, 1)(key, 2.0), 40), expected, rounding=0.005)
