"""Constraints on matrices: rows that are each a simplex, and covariances."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.samplers.space import Space, make_prior
from jaxpf.statespace.transform import make_transform
from jaxpf.tracing.keys import root_seed
from tests.support import KEY, observed_directly

pytestmark = pytest.mark.usefixtures("quick_compiling")

ROWS = np.array([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]], np.float32)
COUNTS = np.array([[12, 5, 3], [2, 8, 20]])
# Each observation is a row's number and a column's.
CELLS = np.repeat(np.argwhere(COUNTS), COUNTS.ravel(), axis=0)
CATEGORICAL = observed_directly(lambda y, params: jnp.log(params["A"][y[0], y[1]]), {"A": pf.simplex})
UNIFORM = {"A": np.full((2, 3), 1 / 3)}


def covariance(order, seed=0):
    root = np.random.default_rng(seed).normal(size=(order, order + 3))
    return np.float32(root @ root.T)


def transform_of(constraint, value):
    return make_transform({"A": constraint}, {"A": value}, ["A"])


def lower_triangles(matrices):
    return matrices[(..., *np.tril_indices(matrices.shape[-1]))]


@pytest.mark.parametrize(
    ("constraint", "value", "free_entries"),
    [
        (pf.simplex, ROWS, lambda matrix: matrix[:, :-1]),
        (pf.simplex, ROWS / 2, lambda matrix: matrix.ravel()[:-1]),
        (pf.positive_definite, covariance(1), lower_triangles),
        (pf.positive_definite, np.stack([covariance(4), covariance(4, 1)]), lower_triangles),
    ],
    ids=["rows", "whole", "order 1", "stack"],
)
def test_round_trip_and_jacobian(constraint, value, free_entries):
    transform = transform_of(constraint, value)

    @jax.jit
    def figures(params):
        point = transform.unconstrain(params)
        jacobian = jax.jacfwd(lambda at: free_entries(transform.constrain(at, params)["A"]).ravel())(point)
        return transform.constrain(point, params)["A"], jacobian, transform.log_jacobian(point)

    back, jacobian, log_jacobian = figures({"A": value})
    np.testing.assert_allclose(back, value, rtol=1e-4, atol=1e-5)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(np.float64(jacobian))[1], abs=1e-3)
    assert transform.bounded.tolist() == [True] * free_entries(value).size


def test_a_covariance_has_partial_correlations_in_any_units():
    matrix = covariance(3)
    units = np.float32([1e-6, 1, 1e6])
    point = jax.jit(transform_of(pf.positive_definite, matrix * np.outer(units, units)).unconstrain)
    sds = np.sqrt(np.diag(matrix))
    precision = np.linalg.inv(matrix)
    partial = -precision[1, 2] / np.sqrt(precision[1, 1] * precision[2, 2])
    expected = [*np.log(sds * units), *np.arctanh([*matrix[0, 1:] / sds[0] / sds[1:], partial])]
    np.testing.assert_allclose(point({"A": matrix * np.outer(units, units)}), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "value", "cause"),
    [
        (pf.simplex, np.ones((2, 2)), r"'A'.*each of its rows.*sum to \[2, 2\]"),
        (pf.simplex, ROWS.T, "transpose"),
        (pf.simplex, np.eye(2), "strictly inside"),
        (pf.positive_definite, np.ones((2, 2)), "strictly inside"),
        (pf.positive_definite, np.array([[1, 0.5], [0, 1]]), "symmetric"),
        (pf.positive_definite, np.ones(4), "'A'.*square matrix"),
        (pf.positive_definite, ROWS, "'A'.*square matrix"),
    ],
)
def test_a_bad_start_is_explained(constraint, value, cause):
    with pytest.raises(ValueError, match=cause):
        transform_of(constraint, value)


def test_a_box_on_a_covariance_is_refused():
    model = observed_directly(lambda y, params: -y * params["Q"].sum(), {"Q": pf.positive_definite})
    with pytest.raises(ValueError, match="A box cannot draw 'Q'"):
        pf.mle(KEY, model, {"Q": np.eye(2)}, [1.0], 2, box={"Q": (0.1, 1)})


@pytest.mark.slow
def test_rows_are_fitted_by_iterated_filtering_from_a_box():
    options = {"box": {"A": (0, 1)}, "num_starts": 1, "refine": None, "quasi_random": False}
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        fit = pf.mle(KEY, CATEGORICAL, UNIFORM, CELLS, 200, **options)
    totals = COUNTS.sum(axis=1, keepdims=True)
    best = COUNTS / totals
    np.testing.assert_allclose(fit.searches.start["A"].sum(axis=-1), 1, rtol=1e-5)
    assert (np.abs(fit.params["A"] - best) < np.sqrt(best * (1 - best) / totals)).all()


def test_a_static_sampler_tells_rows_from_a_draw_or_else_fails():
    def draw(scale):
        def sample(key):
            shares = scale + jax.random.uniform(key, (2, 3))
            return {"A": shares / shares.sum(axis=1, keepdims=True), "unused": None}

        prior = make_prior(sample, lambda params: 0.0, {"A": pf.simplex})
        draws, wrong = prior.draw(root_seed(KEY), 2)
        return Space(prior, draws).params_of(jnp.zeros(4)) if isinstance(scale, float) else wrong

    np.testing.assert_allclose(jax.jit(lambda: draw(1.0))()["A"], UNIFORM["A"], rtol=1e-6)
    assert jax.jit(draw)(1.0).all()
