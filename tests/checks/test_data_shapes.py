"""Warnings are errors here, so each call stops where it warns, before it compiles."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.filters.problem import check_problem, make_problem
from tests.support import AR1, KEY, PHI

THREE_SERIES = [np.zeros(60)] * 3
PRIOR = {"log_prior": lambda params: 0.0}
MODEL = AR1.replace(log_transition=lambda new, x, params, ctx: norm.logpdf(new, params["phi"] * x))
ALGORITHMS = {
    "particle_filter": {},
    "log_likelihood": {},
    "smooth": {},
    "iterated_auxiliary_filter": {},
    "likelihood_surface": {"grid": {"phi": [0.1, 0.2]}},
    "mle": {},
    "pmmh": PRIOR,
    "smc2": PRIOR,
    "backtest": {},
    "forecast": {},
}


def check(model, data):
    problem = make_problem(model, data, 2, pf.Filter())
    check_problem(problem, problem.complete(PHI))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_questions_a_list_of_series(name):
    with pytest.raises(pf.DataWarning, match=r"3 observations of float32\[60\].* returns float32\[\]"):
        getattr(pf, name)(KEY, MODEL, PHI, THREE_SERIES, 4, **ALGORITHMS[name])


def test_the_exact_recursions_do_too():
    chain = pf.models.finite_state(
        initial_probabilities=[1, 0],
        transition_matrix=np.eye(2),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
    )
    for solve, model in (
        (pf.exact.forward, chain),
        (pf.exact.viterbi, chain),
        (pf.exact.extended_kalman_filter, AR1),
    ):
        with pytest.raises(pf.DataWarning, match="3 observations"):
            solve(model, PHI, THREE_SERIES)


VECTOR = AR1.replace(
    initial=lambda key, params, ctx: jnp.zeros(6),
    log_observation=lambda y, x, params, ctx: -jnp.sum(jnp.subtract(*jnp.broadcast_arrays(y, x)) ** 2),
)
NAMED = AR1.replace(
    log_observation=lambda y, x, params, ctx: norm.logpdf(y["cases"], x).sum(),
    sample_observation=lambda key, x, params, ctx: {"cases": x},
)
UNSAMPLED = AR1.replace(sample_observation=None)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (AR1, np.zeros((60, 3))),
        (UNSAMPLED, THREE_SERIES),
        (UNSAMPLED, np.zeros((1, 60))),
        (VECTOR, np.zeros(60)),
        (VECTOR, np.zeros((60, 6, 1))),
        (NAMED, {"cases": THREE_SERIES}),
    ],
)
def test_other_shapes_that_would_broadcast(model, data):
    with pytest.warns(pf.DataWarning, match="The data are read as"):
        check(model, data)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (AR1, np.zeros((60, 1))),
        (AR1, np.zeros((4, 2))),
        (VECTOR.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(y, x.mean())), np.zeros(60)),
        (UNSAMPLED, np.zeros((60, 8))),
        (VECTOR.replace(sample_observation=None), np.zeros((2, 6))),
        (NAMED, {"cases": np.zeros(9), "tests": np.zeros((9, 2))}),
        (AR1.replace(sample_observation=lambda key, x, params, ctx: params["absent"]), np.zeros(9)),
    ],
)
def test_no_false_alarm(model, data, recwarn):
    check(model, data)
    assert not recwarn.list
