import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from examples.own_filter import BestOfSeveral
from tests.support import AR1, KEY, PHI, ar1_mle, ar1_series, assert_unbiased, replicate
from validation.filter_family import FILTERS, PARAMS


@dataclasses.dataclass(frozen=True)
class WideStart(BestOfSeveral):
    def start(self, key, step, num_particles):
        level = 2 * jax.random.normal(key, (num_particles,))
        return {"level": level}, pf.random.Normal(0, 1).log_prob(level) - pf.random.Normal(0, 2).log_prob(
            level
        )

    def look_ahead(self, step, particles):
        return step.weigh(particles) / 3


def test_a_kind_of_ones_own_is_unbiased_with_few_particles():
    case = FILTERS["linearised"][0]
    values = replicate(
        lambda key: pf.log_likelihood(key, case.model, PARAMS, case.ys, 3, kind=WideStart(3)), 40_000
    )
    assert_unbiased(values, case.exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{"kind": BestOfSeveral(2)}, {"proposal": "optimal", "lookahead": "optimal"}]
)
def test_iterated_filtering_reaches_the_exact_maximum_with_any_filter(options):
    ys = ar1_series(50)
    phi, standard_error = ar1_mle(ys)
    fit = pf.mle(KEY, AR1, {"phi": -0.5}, ys, 2000, method="iterated_filtering", refine=None, **options)
    assert abs(fit.params["phi"] - phi) < 0.25 * standard_error


@pytest.mark.slow
def test_pmmh_has_the_exact_posterior_with_a_kind_of_ones_own():
    ys, phis = ar1_series(10), np.linspace(-0.995, 0.995, 200)
    exact = jax.vmap(lambda phi: pf.exact.kalman_filter(pf.models.ar1(), {"phi": phi}, ys).log_likelihood)(
        phis
    )
    weights = jax.nn.softmax(exact)
    mean = weights @ phis
    posterior = pf.pmmh(
        KEY, AR1, PHI, ys, 5, log_prior=lambda params: 0.0, num_samples=4000, kind=BestOfSeveral(4)
    )
    assert posterior.ess["phi"] > 500
    error = (weights @ (phis - mean) ** 2 / posterior.ess["phi"]) ** 0.5
    assert abs(posterior.samples["phi"].mean() - mean) < 4.5 * error


class Pooled(pf.FilterKind):
    def move(self, key, step, particles):
        moved, log_weights = super().move(key, step, particles)
        return moved, jnp.mean(log_weights)


def test_a_kind_that_does_not_fit_is_named():
    with pytest.raises(pf.ModelError, match=r"`kind.move` must give one log weight a particle"):
        pf.log_likelihood(KEY, AR1, PHI, [1.0], 10, kind=Pooled())
    with pytest.raises(ValueError, match="leave out `kind`"):
        pf.smooth(KEY, AR1, PHI, [1.0], 10, kind=Pooled())
    with pytest.raises(ValueError, match="particlewise"):
        pf.mle(
            KEY, AR1, PHI, [1.0], 10, method="iterated_filtering", kind=type("Plain", (pf.FilterKind,), {})()
        )
