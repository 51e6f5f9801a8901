"""Filters and smoothers against the joint normal law."""

import jax
import numpy as np
import pytest

import jaxpf as pf
from tests.answers.references import MODEL, YS, states_given, up_to
from tests.support import PHI, ar1_log_likelihood, assert_mean, assert_unbiased, keys, replicate

pytestmark = pytest.mark.usefixtures("quick_compiling")


def moments_with_lag(lag):
    laws = [states_given(up_to(step + lag), PHI["phi"]) for step in range(len(YS))]
    return np.array([(mean[step], covariance[step, step]) for step, (mean, covariance) in enumerate(laws)]).T


@pytest.mark.parametrize("method", ["backward", "ancestral"])
def test_paths_have_the_joint_smoothing_law(method):
    paths = np.asarray(replicate(lambda key: pf.smooth(key, MODEL, PHI, YS, 4000, method=method).paths, 60))
    mean, covariance = states_given(YS, PHI["phi"])
    assert_mean(paths.mean(axis=1), mean)
    assert_mean(np.einsum("rps,rpt->rst", paths - mean, paths - mean) / paths.shape[1], covariance)


def test_fixed_lag_smoothing_sees_just_so_many_later_observations():
    runs = replicate(lambda key: pf.smooth(key, MODEL, PHI, YS, 4000, lag=1), 40)
    mean, variance = moments_with_lag(1)
    assert_mean(runs.mean, mean)
    assert_mean(runs.variance, variance)


def test_the_online_filter_has_the_filtering_law_after_each_update():
    def follow(key):
        live = pf.OnlineFilter(key, MODEL, PHI, 4000)
        moments = [(live.update(y), float(live.mean), float(live.variance))[1:] for y in YS]
        return np.transpose(moments), float(live.log_likelihood)

    moments, log_likelihoods = zip(*map(follow, keys(40)), strict=True)
    assert_mean(moments, moments_with_lag(0))
    assert_unbiased(log_likelihoods, ar1_log_likelihood(YS, PHI["phi"]))


def test_the_iterated_auxiliary_filter_is_all_but_exact_on_a_linear_model():
    def estimate(key):
        return pf.iterated_auxiliary_filter(key, MODEL, PHI, YS, 100).log_likelihood

    estimates = np.asarray(jax.jit(lambda keys: jax.lax.map(estimate, keys))(keys(100)))
    assert_unbiased(estimates, ar1_log_likelihood(YS, PHI["phi"]))
    # A bootstrap filter of this size has a standard deviation of about 0.4.
    assert estimates.std() < 0.05


def test_the_extended_kalman_filter_is_exact_on_a_linear_model():
    result = pf.exact.extended_kalman_filter(MODEL, PHI, YS)
    np.testing.assert_allclose([result.mean, result.variance], moments_with_lag(0), atol=1e-5)
    assert float(result.log_likelihood) == pytest.approx(ar1_log_likelihood(YS, PHI["phi"]), rel=1e-5)
