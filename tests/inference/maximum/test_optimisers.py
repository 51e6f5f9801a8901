"""Optax optimisers that need more than the gradient."""

import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import KEY, observed_directly

pytestmark = pytest.mark.usefixtures("quick_compiling")

MODEL = observed_directly(lambda y, params: norm.logpdf(y, params["mean"]))
YS = np.array([1.0, 2.0, 4.0, 5.0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_polyak_steps_use_the_negative_log_likelihood():
    least = -float(norm.logpdf(YS, 3).sum())
    optimizer = optax.polyak_sgd(f_min=least)
    fit = pf.mle(
        KEY, MODEL, {"mean": -5.0}, YS, 2, optimizer=optimizer, max_iterations=15, quasi_random=False
    )
    # On a parabola whose least value is known, each step halves the distance.
    np.testing.assert_allclose(fit.trace.params["mean"][:4], [-5, -1, 1, 2], atol=1e-4)


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (optax.lbfgs(), "`optimizer` cannot take a step.*value_fn.*noisy"),
        (
            optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5)),
            "`optimizer` cannot take a step.*value_fn",
        ),
        (optax.lookahead(optax.sgd(1.0), 2, 0.5), "`optimizer` cannot take a step"),
        (optax.adam, "`optimizer` must be an Optax optimiser"),
    ],
)
def test_one_that_cannot_work_is_refused(optimizer, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        pf.mle(KEY, MODEL, {"mean": 0.0}, YS, 2, optimizer=optimizer)
