import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, ar1_series, assert_mean, keys

YS = ar1_series(5)
# The series itself is normal, so with it as the probe the synthetic likelihood is the true one.
WHOLE = {"whole": lambda y: y}
# Its density says nothing, so only the simulations can tell of the level.
LEVEL = pf.Model(
    lambda key, params, ctx: 0.0,
    lambda key, x, params, ctx: x,
    lambda y, x, params, ctx: 0.0,
    lambda key, x, params, ctx: params["level"] + jax.random.normal(key),
)
BY_MEAN = pf.Synthetic({"centre": lambda y: y.mean()})
BY_MAXIMUM = pf.Synthetic({"centre": lambda y: y.max()})


def test_under_jit_and_vmap_it_is_the_likelihood_of_normal_probes():
    def value(key, phi):
        return pf.synthetic_log_likelihood(key, AR1, {"phi": phi}, YS, 20_000, probes=WHOLE)

    phis = jnp.array([-0.5, 0.6])
    values = jax.jit(jax.vmap(jax.vmap(value, (None, 0)), (0, None)))(keys(30), phis)
    assert_mean(values, [ar1_log_likelihood(YS, phi) for phi in phis])


def test_missing_values_and_a_panels_padding_are_left_out_of_the_simulations():
    panel = pf.Panel({"a": [1.0, np.nan, 2.0, np.nan, 0.0], "b": [3.0, 1.0]})
    values = [
        pf.synthetic_log_likelihood(key, LEVEL, {"level": 1.5}, panel, 20_000, probes=pf.probes.mean)
        for key in keys(10)
    ]
    assert_mean(values, stats.norm.logpdf([1, 2], 1.5, [3**-0.5, 2**-0.5]).sum())


def test_p_values_are_those_of_the_exact_tests():
    ys = np.array([2.0, 0.5, -0.3])
    result = pf.probe(KEY, LEVEL, {"level": 0.0}, ys, 40_000, probes=WHOLE | {"none": pf.probes.zeros})
    margin = 4.5 / 40_000**0.5
    assert result.p_value == pytest.approx(stats.chi2.sf(ys @ ys, 3), abs=margin)
    table = result.to_dataframe().loc[["whole[0]", "whole[1]", "whole[2]", "none"]]
    np.testing.assert_allclose(table["p_value"], [*2 * stats.norm.sf(np.abs(ys)), 1], atol=margin)
    np.testing.assert_allclose(table["observed"], [*ys, 0], 1e-6)
    assert "whole[0], p = 0.04" in " ".join(
        each.get_text() for each in pf.plot.probes(result).get_yticklabels()
    )
    plt.close()


def test_the_usual_probes_flag_a_wrong_model_and_pass_the_right_one():
    panel = pf.Panel({"right": ar1_series(200), "wrong": ar1_series(150, phi=-0.6)})
    results = pf.probe(KEY, AR1, PHI, panel)
    assert results["right"].p_value > 0.01 > results["wrong"].p_value


@pytest.mark.slow
def test_a_fit_and_a_posterior_by_a_sufficient_probe_are_exact(tmp_path):
    ys = 3 + np.random.default_rng(0).normal(size=25)
    fit = pf.mle(KEY, LEVEL, {"level": 0.0}, ys, kind=BY_MEAN)
    assert fit.converged
    assert fit.params["level"] == pytest.approx(ys.mean(), abs=0.04)
    assert fit.standard_errors["level"] == pytest.approx(0.2, rel=0.15)
    options = {"prior": {"level": pf.random.Normal(0, 2)}, "checkpoint": tmp_path / "run.zip"}
    draws = pf.posterior(KEY, LEVEL, {}, ys, kind=BY_MEAN, **options).samples["level"]
    assert draws.mean() == pytest.approx(ys.sum() / 25.25, abs=4.5 * 0.2 / 1000**0.5)
    assert draws.std() == pytest.approx(25.25**-0.5, rel=4.5 / 2000**0.5)
    with pytest.raises(pf.CheckpointError, match="probes"):
        pf.posterior(KEY, LEVEL, {}, ys, kind=BY_MAXIMUM, **options)


@pytest.mark.usefixtures("quick_compiling")
class TestRefusals:
    @pytest.mark.parametrize(
        ("probes", "message"),
        [
            ([pf.probes.mean, pf.probes.zeros], r"\['zeros'\] are the same in every simulation"),
            ([pf.probes.mean, lambda y: 2 * y.sum()], "a combination of others"),
            ({"root": lambda y: jnp.sqrt(y[0] - YS[0] + 0.1)}, r"'root' is not finite for \d+ simulations"),
            ({"plain": np.sort}, "The probe 'plain' cannot be traced"),
            ({"many": lambda y: jnp.tile(y, 20)}, "at least 103 simulations"),
        ],
    )
    def test_unusable_probes_are_named(self, probes, message):
        with pytest.raises(ValueError, match=message):
            pf.synthetic_log_likelihood(KEY, AR1, PHI, YS, 50, probes=probes)

    def test_data_that_no_simulation_resembles_are_impossible(self):
        with pytest.warns(pf.ZeroLikelihoodWarning, match="the data's differs"):
            assert pf.synthetic_log_likelihood(KEY, AR1, PHI, [0.0, 1.0], probes=pf.probes.zeros) == -np.inf

    def test_a_nan_of_the_models_is_not_taken_for_a_missing_value(self):
        model = AR1.replace(sample_observation=lambda key, x, params, ctx: jnp.log(x + 3))
        for call in (pf.probe, pf.synthetic_log_likelihood):
            with pytest.raises(pf.ModelError, match="`sample_observation` returned NaN"):
                call(KEY, model, PHI, YS)

    def test_algorithms_that_need_states_refuse_it(self):
        for call, count in ((pf.particle_filter, 50), (pf.smooth, 50), (pf.forecast, 2)):
            with pytest.raises(ValueError, match="follows no states"):
                call(KEY, AR1, PHI, YS, count, kind=BY_MEAN)
        with pytest.raises(pf.ModelError, match="needs the model's `sample_observation`"):
            pf.probe(KEY, AR1.replace(sample_observation=None), PHI, YS)
