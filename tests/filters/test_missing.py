import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, ar1_series, assert_unbiased, replicate, slow

GAPPY = np.where([1, 0, 0, 1, 0, 1], np.nan, ar1_series(6))


@pytest.mark.slow
def test_missing_observations_leave_the_weights_alone():
    result = pf.particle_filter(KEY, AR1, PHI, GAPPY, 100, ess_threshold=0, history=True)
    assert not result.conditional_log_likelihoods[np.isnan(GAPPY)].any()
    np.testing.assert_allclose(result.history.log_weights[3], result.history.log_weights[2], atol=1e-5)
    assert pf.log_likelihood(KEY, AR1, PHI, np.full(6, np.nan), 100) == 0


def test_likelihood_with_gaps_is_unbiased():
    values = replicate(lambda key: pf.log_likelihood(key, AR1, PHI, GAPPY, 5), 50_000)
    assert_unbiased(values, ar1_log_likelihood(GAPPY, 0.6))


@pytest.mark.parametrize("as_dict", [False, slow(True)])
def test_terms_of_missing_components_are_dropped(as_dict):
    table = np.array([[0.5, np.nan], [np.nan, np.nan], [np.nan, -1.0], [1.0, 0.2]])
    model = AR1.replace(
        log_observation=lambda y, x, params, ctx: jax.tree.map(lambda y: norm.logpdf(y, x), y)
    )
    exact = pf.models.linear_gaussian(
        initial_mean=0,
        initial_covariance=0,
        transition_matrix=0.6,
        transition_covariance=1,
        observation_matrix=[[1], [1]],
        observation_covariance=1,
    )
    data = {"a": table[:, 0], "b": table[:, 1]} if as_dict else table
    values = replicate(lambda key: pf.log_likelihood(key, model, PHI, data, 5), 50_000)
    assert_unbiased(values, pf.exact.kalman_filter(exact, {}, table).log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("components", [0, slice(None)])
def test_missing_values_put_no_nan_into_a_gradient(components):
    # A log-normal density, whose derivative is not finite at a stand-in of 0.
    model = AR1.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(jnp.log(y), x, params["sd"]))
    table = np.array([[2.0, np.nan, np.nan], [np.nan, np.nan, np.nan], [np.nan, 0.5, np.nan]])[:, components]

    def total(params):
        return jax.vmap(lambda ys: pf.log_likelihood(KEY, model, params, ys, 20))(
            np.stack([table, table[::-1]])
        ).sum()

    gradient = jax.jit(jax.grad(total))({"phi": 0.6, "sd": 1.0})
    assert all(np.isfinite(slope) and slope != 0 for slope in gradient.values())


def test_every_way_to_write_a_gap_reads_the_same():
    filled = np.nan_to_num(GAPPY)
    for data in (
        pd.Series(GAPPY, index=np.arange(6) * 10),
        pd.Series(GAPPY).astype("Float64"),
        np.ma.masked_array(filled, np.isnan(GAPPY)),
        [None if np.isnan(y) else y for y in GAPPY],
    ):
        series = pf.Series(data)
        np.testing.assert_array_equal(series.values, GAPPY)
        np.testing.assert_array_equal(series.times, np.arange(1, 7))
    frame = pd.DataFrame({"a": GAPPY, "b": pd.array([1, None, 3, 4, 5, 6], dtype="Int64")})
    np.testing.assert_array_equal(pf.Series(frame).values[:2], [[np.nan, 1], [GAPPY[1], np.nan]])


@pytest.mark.slow
def test_a_stand_in_never_reaches_a_term_that_is_kept():
    model = AR1.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(y, x + jnp.array([0, y[0]])))
    assert np.isfinite(pf.log_likelihood(KEY, model, PHI, [[1.0, 2.0], [3.0, np.nan]], 10))
    with pytest.raises(pf.ModelError, match="partly missing"):
        pf.log_likelihood(KEY, model, PHI, [[1.0, 2.0], [np.nan, 3.0]], 10)


def test_a_tuple_of_arrays_holds_components_and_a_list_holds_rows():
    assert len(pf.Series((GAPPY, GAPPY))) == len(pf.Series(tuple(GAPPY))) == 6
    assert len(pf.Series([GAPPY, GAPPY])) == 2
