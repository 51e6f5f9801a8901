import jax
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_series, assert_mean, replicate, slow

MODEL = pf.models.ar1()


@pytest.mark.slow
def test_depletion_and_entropy_match_the_stored_history():
    result = pf.particle_filter(KEY, AR1, PHI, ar1_series(120), 30, diagnostics=True, history=True)
    ancestors = np.asarray(result.history.ancestors)

    def distinct_going_back(step):
        lines = np.arange(30)
        for parents in ancestors[step::-1]:
            yield len(lines)
            lines = np.unique(parents[lines])
        yield len(lines)

    np.testing.assert_array_equal(result.distinct_ancestors, list(distinct_going_back(119))[-2::-1])
    counts = [list(distinct_going_back(step)) for step in range(120)]
    expected = [back.index(1) if 1 in back else np.inf for back in counts]
    assert np.isinf(expected[0])
    assert np.isfinite(expected[-1])
    np.testing.assert_array_equal(result.steps_to_common_ancestor, expected)
    np.testing.assert_allclose(
        result.entropy, stats.entropy(np.exp(result.history.log_weights), axis=1), rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"resampling": "multinomial", "ess_threshold": 1, "lookahead": "optimal"}]
)
def test_the_single_run_error_is_near_the_spread(options):
    ys = ar1_series(40)
    runs = replicate(
        lambda key: pf.particle_filter(key, MODEL, PHI, ys, 500, diagnostics=True, **options), 600
    )
    assert np.median(runs.log_likelihood_error) == pytest.approx(float(runs.log_likelihood.std()), rel=0.3)


@pytest.mark.parametrize("proposal", [None, slow("optimal")])
def test_transforms_are_kalmans(proposal):
    ys = ar1_series(6)
    ys[2] = np.nan
    runs = replicate(
        lambda key: pf.particle_filter(key, MODEL, PHI, ys, 5000, diagnostics=True, proposal=proposal), 50
    )
    exact = pf.exact.kalman_filter(MODEL, PHI, ys)
    expected = stats.norm.cdf(ys, exact.predicted_mean, np.sqrt(exact.predicted_variance + 1))
    assert np.isnan(runs.pit[:, 2]).all()
    assert_mean(np.delete(runs.pit, 2, axis=1), np.delete(expected, 2))


@pytest.mark.slow
def test_transforms_of_counts_are_uniform():
    model = pf.Model.from_distributions(
        lambda params, ctx: pf.random.Normal(0, 1),
        lambda x, params, ctx: pf.random.Normal(0.5 * x, 0.5),
        lambda x, params, ctx: {"cases": pf.random.Poisson(jax.numpy.exp(x))},
    )
    data = pf.simulate(KEY, model, {}, 2000).observations
    result = pf.particle_filter(KEY, model, {}, data, 1000, diagnostics=True)
    assert stats.kstest(result.pit["cases"], "uniform").pvalue > 1e-4


def _summary(ys, params=PHI, **options):
    data = pf.Series(ys, times=1990 + np.arange(len(ys)))
    return pf.particle_filter(KEY, MODEL, params, data, 5000, diagnostics=True, **options).summary()


@pytest.mark.slow
def test_the_summary_says_what_is_wrong_and_only_then():
    ys = ar1_series(40)
    assert "Nothing suggests" in _summary(ys)
    outlier = _summary(np.where(np.arange(40) == 17, 12, ys))
    assert "Hardest observations:\n  step 17 (time 2007)" in outlier
    assert "more particles are needed" in outlier
    assert "far outside what was predicted, first at step 17" in outlier
    assert "better proposal is needed" in _summary(ys, PHI | {"sigma_y": 0.02})
    assert "never resampled" in _summary(ys, ess_threshold=0)


@pytest.mark.slow
def test_a_batch_has_no_summary():
    with pytest.raises(ValueError, match="one finished run"):
        replicate(lambda key: pf.particle_filter(key, AR1, PHI, [0.0], 2), 2).summary()
