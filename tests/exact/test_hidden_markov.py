import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, assert_unbiased, replicate, slow

START = np.array([0.6, 0.4, 0.0])
MATRIX = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.25, 0.0, 0.75]])
RATES = {"rates": np.array([1.0, 3.0, 6.0])}
COUNTS = np.array([2, 5, np.nan, 7, 0])


def model_with(**changes):
    arguments = {
        "initial_probabilities": START,
        "transition_matrix": MATRIX,
        "log_observation": lambda y, x, params, ctx: pf.random.Poisson(params["rates"][x]).log_prob(y),
    }
    return pf.models.finite_state(**arguments | changes)


MODEL = model_with()


def every_path(counts, matrices, rates=RATES["rates"]):
    paths = np.array(list(itertools.product(range(3), repeat=len(counts))))
    joint = (START @ matrices[0])[paths[:, 0]]
    for step in range(1, len(counts)):
        joint = joint * matrices[step][paths[:, step - 1], paths[:, step]]
    return paths, joint * np.nan_to_num(stats.poisson.pmf(counts, rates[paths]), nan=1).prod(axis=1)


@pytest.mark.parametrize("gaps", [[1, 1, 1, 1, 1], slow([2, 0, 1, 3, 1]), slow([1])])
def test_recursions_match_a_sum_over_every_path(gaps):
    counts, model = COUNTS[: len(gaps)], MODEL.replace(max_dt=1)
    data = pf.Series(counts, times=np.cumsum(gaps), t0=0)
    paths, joint = every_path(counts, [np.linalg.matrix_power(MATRIX, gap) for gap in gaps])
    marginals = np.einsum("p,ptk->tk", joint / joint.sum(), np.eye(3)[paths])
    filtered, best = pf.exact.forward(model, RATES, data), pf.exact.viterbi(model, RATES, data)
    assert float(filtered.log_likelihood) == pytest.approx(np.log(joint.sum()), rel=1e-5)
    np.testing.assert_allclose(filtered.probabilities[-1], marginals[-1], atol=1e-5)
    np.testing.assert_allclose(
        pf.exact.forward_backward(model, RATES, data).probabilities, marginals, atol=1e-5
    )
    np.testing.assert_array_equal(best.path, paths[joint.argmax()])
    assert float(best.log_probability) == pytest.approx(np.log(joint.max()), rel=1e-5)


@pytest.mark.slow
def test_the_gradient_survives_zero_probabilities_and_missing_values():
    score = jax.grad(lambda params: pf.exact.forward(MODEL, params, COUNTS).log_likelihood)(RATES)["rates"]
    nearby = [
        [every_path(COUNTS, [MATRIX] * 5, RATES["rates"] + h * axis)[1].sum() for h in (-1e-5, 1e-5)]
        for axis in np.eye(3)
    ]
    np.testing.assert_allclose(score, np.diff(np.log(nearby))[:, 0] / 2e-5, atol=1e-4)


@pytest.mark.slow
def test_the_particle_filter_is_unbiased_for_it():
    values = replicate(lambda key: pf.log_likelihood(key, MODEL, RATES, COUNTS, 8), 50_000)
    assert_unbiased(values, np.log(every_path(COUNTS, [MATRIX] * 5)[1].sum()))


def test_a_state_comes_back_from_below_the_range_of_float32():
    model, counts = model_with(transition_matrix=np.eye(3)), np.repeat([0, 9], 100)
    exact = np.logaddexp(
        *(np.log(START[k]) + stats.poisson.logpmf(counts, RATES["rates"][k]).sum() for k in (0, 1))
    )
    assert float(pf.exact.forward(model, RATES, counts).log_likelihood) == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_failures_are_named():
    with pytest.raises(pf.ModelError, match=r"`transition_matrix` must .* sum to 1 in each row"):
        pf.exact.forward(model_with(transition_matrix=MATRIX.T), RATES, COUNTS)
    with pytest.raises(pf.ModelError, match="`transition` returned NaN"):
        pf.log_likelihood(KEY, model_with(transition_matrix=MATRIX.T), RATES, COUNTS, 5)
    with pytest.raises(pf.ModelError, match=r"of shape \(3, 3\)"):
        pf.exact.forward(model_with(transition_matrix=np.eye(2)), RATES, COUNTS)
    with pytest.raises(pf.ModelError, match="finite_state"):
        pf.exact.viterbi(AR1, PHI, COUNTS)
    with pytest.warns(pf.ZeroLikelihoodWarning, match="step 0"):
        assert pf.exact.forward(MODEL, {"rates": jnp.zeros(3)}, COUNTS).log_likelihood == -np.inf
