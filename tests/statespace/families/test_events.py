import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import KEY, assert_mean, assert_unbiased, replicate
from validation.events import RATES, REPORTS, against_master_equation, exact_log_likelihood, small_sir

SIR = small_sir("gillespie")


def built(compartments, flows, kind="gillespie", max_dt=1.0, **options):
    def observation(x, params, ctx):
        return pf.random.Poisson(x[next(iter(compartments))].sum() + 1)

    return pf.compartment_model(compartments, flows, observation, max_dt=max_dt, kind=kind, **options)


def particles(model, data, params=None):
    return pf.particle_filter(KEY, model, params or {}, data, 20_000).particles


def test_the_law_is_that_of_the_master_equation():
    assert against_master_equation(SIR, 50_000)[1] > 1e-4


def test_the_likelihood_is_unbiased_with_few_particles():
    values = replicate(lambda key: pf.log_likelihood(key, SIR, RATES, REPORTS, 8), 40_000)
    assert_unbiased(values, exact_log_likelihood())


def test_stages_and_delays_are_erlang_however_long_the_step():
    delays = {"seen": pf.Delay("left", mean=1.5, stages=3), "shared": pf.Delay("left", shares=[0.5, 0.3])}
    model = built({"E": 10}, [pf.Flow("E", None, 1.0, stages=2, count="left")], max_dt=2, delays=delays)
    x = particles(model, pf.Series([np.nan], [2.0], t0=0))
    left, seen = stats.gamma.cdf(2, [2, 5], scale=0.5)
    assert_mean(np.transpose([x["E"], x["seen"], x["shared"]]), 10 * np.array([1 - left, seen, left / 2]))


@pytest.mark.slow
def test_arrays_zero_rates_and_empty_compartments():
    rates = np.linspace(0, 2, 11)
    flows = [pf.Flow("A", "B", rates), pf.Flow("C", "B", 5.0), pf.Flow(None, "D", 3.0), pf.Flow("D", None, 0)]
    x = particles(built({"A": np.full(11, 4), "B": np.zeros(11), "C": np.zeros(11), "D": 0}, flows), [np.nan])
    assert_mean(x["A"], 4 * np.exp(-rates))
    assert_mean(x["D"] == 2, stats.poisson.pmf(2, 3))
    assert (x["A"] + x["B"] == 4).all()
    assert (x["A"][:, 0] == 4).all()


@pytest.mark.slow
def test_covariates_and_noise_are_held_for_a_step_and_a_large_count_is_exact():
    flows = [
        pf.Flow("S", None, lambda x, params, ctx: ctx.covariates["push"] * 1e-9, count="gone"),
        pf.Flow(None, "N", 4.0, noise=0.5),
    ]
    series = pf.Series([np.nan], covariates=pf.Covariates([0, 1], {"push": [0.0, 8.0]}))
    x = particles(built({"N": 0, "S": 2 * 10**9}, flows, max_dt=0.5), series)
    assert (x["S"] + x["gone"] == 2 * 10**9).all()
    assert_mean(x["gone"], 2 * (0 + 4) / 2)
    assert_mean(x["N"] <= 1, stats.nbinom.cdf(1, 4, 0.5))


@pytest.mark.usefixtures("quick_compiling")
class TestFailures:
    CAPPED = built({"A": 0}, [pf.Flow(None, "A", "rate")], pf.Gillespie(max_events=100))

    @pytest.mark.slow
    def test_too_many_events_are_named(self):
        for call in (
            lambda: pf.simulate(KEY, self.CAPPED, {"rate": 1000.0}, 2),
            lambda: pf.particle_filter(KEY, self.CAPPED, {"rate": 75.0}, [np.nan], 5000),
            lambda: pf.forecast(KEY, self.CAPPED, {"rate": 1.0}, [1], 1, scenarios=self.surge()),
        ):
            with pytest.raises(pf.ModelError, match=r"Use kind='binomial'.* must be at most 100"):
                call()

    @staticmethod
    def surge():
        return {"surge": pf.Scenario(params={"rate": 1000.0})}

    def test_under_jit_they_give_no_number(self):
        def results(rate):
            model, params = self.CAPPED, {"rate": rate}
            ahead = pf.forecast(KEY, model, params, pf.particle_filter(KEY, model, {"rate": 1.0}, [1], 9), 1)
            return jnp.array(
                [
                    pf.log_likelihood(KEY, model, params, [50, 100], 2000),
                    pf.simulate(KEY, model, {"rate": 2 * rate}, 2).observations[-1],
                    ahead.observations.quantiles[0, 0],
                    ahead.states.quantiles["A"][0, 0],
                ]
            )

        within, beyond = jax.jit(jax.vmap(results))(jnp.array([20.0, 85.0]))
        assert np.isfinite(within).all()
        assert np.isnan(beyond).all()

    def test_just_so_many_events_are_allowed(self):
        model = built({"A": 5}, [pf.Flow("A", None, 1e9)], pf.Gillespie(max_events=5))
        assert pf.simulate(KEY, model, {}, 1).states["A"] == 0

    def test_a_rate_that_turns_negative_within_a_step_is_named(self):
        model = built({"A": 0}, [pf.Flow(None, "A", lambda x, params, ctx: 100 - 30 * x["A"])])
        with pytest.raises(
            pf.ModelError, match=r"from None to 'A' must be finite and not negative, but is -20"
        ):
            pf.simulate(KEY, model, {}, 1)

    def test_a_gradient_is_refused(self):
        with pytest.raises(pf.ModelError, match="has no gradient"):
            jax.grad(pf.log_likelihood, 2)(KEY, SIR, RATES, REPORTS, 8)
