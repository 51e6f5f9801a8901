"""A panel's units get what they would get alone, however unlike their data are."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf as pf
from jaxpf.tracing.keys import root_seed, unit_key
from tests.support import (
    AR1,
    KEY,
    ar1_log_likelihood,
    ar1_score,
    ar1_series,
    assert_mean,
    assert_unbiased,
    replicate,
)

pytestmark = pytest.mark.usefixtures("quick_compiling")

PHIS = {"St. Helens": 0.8, 7: -0.3, "c": 0.5}
PARAMS = {"phi": pf.Each(PHIS)}
DATA = {name: ar1_series(length, length, PHIS[name]) for name, length in zip(PHIS, (3, 6, 1), strict=True)}
DATA[7][2] = np.nan
PANEL = pf.Panel(DATA)
EXACT = {name: ar1_log_likelihood(DATA[name], PHIS[name]) for name in PHIS}


def assert_same(ours, alone):
    for (path, first), second in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(first, second, 2e-4, 1e-5, err_msg=str(path), strict=True)


def test_the_sum_is_unbiased_with_few_particles():
    estimates = replicate(lambda key: pf.log_likelihood(key, AR1, PARAMS, PANEL, 16), 20_000)
    assert_unbiased(estimates, sum(EXACT.values()))


@pytest.mark.slow
def test_the_gradient_comes_as_an_each():
    scores = replicate(lambda key: jax.grad(pf.log_likelihood, 2)(key, AR1, PARAMS, PANEL, 2000), 400)["phi"]
    assert_mean(scores.side_by_side().T, [ar1_score(DATA[name], PHIS[name]) for name in PHIS])


def _timed_unit(length, gap, size):
    times = gap * np.arange(1, length + 1)
    return pf.Series(np.arange(length) % 3, times, 0, pf.Covariates([0, 99], {"push": [size, -size]}))


# Integer data that index an array, sub-steps whose number differs, covariates, and an accumulator.
TIMED = pf.Model(
    initial=lambda key, params, ctx: {"x": jnp.zeros(()), "sum": jnp.zeros(())},
    transition=lambda key, x, params, ctx: {
        "x": x["x"] * params["phi"] + ctx.covariates["push"] * ctx.dt + jax.random.normal(key),
        "sum": x["sum"] + x["x"] * ctx.dt,
    },
    log_observation=lambda y, x, params, ctx: jax.nn.log_softmax(jnp.arange(3) * x["sum"])[y],
    max_dt=0.5,
    accumulators=["sum"],
)
TIMED_PANEL = pf.Panel(dict(zip(PHIS, map(_timed_unit, (4, 2, 5), (1, 1.5, 0.5), (1, 2, 3)), strict=True)))


@pytest.mark.parametrize(
    ("model", "panel", "call", "options"),
    [
        (TIMED, TIMED_PANEL, pf.particle_filter, {"quantiles": [0.5], "predictions": True, "history": True}),
        pytest.param(AR1, PANEL, pf.particle_filter, {"diagnostics": True}, marks=pytest.mark.slow),
        pytest.param(
            pf.models.ar1(), PANEL, pf.particle_filter, {"proposal": "optimal"}, marks=pytest.mark.slow
        ),
        pytest.param(AR1, PANEL, pf.smooth, {"lag": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_unit_gets_just_what_its_key_gives_it_alone(model, panel, call, options):
    results = call(KEY, model, PARAMS, panel, 200, **options)
    assert list(results) == list(PHIS)
    for number, name in enumerate(PHIS):
        alone = call(
            unit_key(root_seed(KEY), number), model, {"phi": PHIS[name]}, panel[name], 200, **options
        )
        assert_same(results[name], alone)
    assert results.log_likelihood == pytest.approx(sum(results[name].log_likelihood for name in PHIS))
    assert results.to_dataframe().loc["St. Helens"].shape[0] == len(panel["St. Helens"])


def test_smoothed_units_agree_with_kalman():
    model = pf.models.ar1()
    exact = pf.exact.kalman_smoother(model, PARAMS, PANEL)
    smoothed = pf.smooth(KEY, model, PARAMS, PANEL, 20_000, num_paths=5)
    for name in PHIS:
        alone = pf.exact.kalman_smoother(model, {"phi": PHIS[name]}, DATA[name])
        assert_same(exact[name], alone)
        assert exact[name].log_likelihood == pytest.approx(EXACT[name], 1e-5)
        assert smoothed[name].paths.shape == (5, len(DATA[name]))
        # The smoothed variances are under 1.2, and at least a tenth of the particles count.
        np.testing.assert_allclose(smoothed.mean[name], alone.mean, atol=4.5 * np.sqrt(1.2 / 2000))


@pytest.mark.parametrize("recursion", ["forward_backward", "viterbi"])
def test_hidden_markov_units_of_integers(recursion):
    model = pf.models.finite_state(
        initial_probabilities=[0.5, 0.5],
        transition_matrix=[[0.6, 0.4], [0.9, 0.1]],
        log_observation=lambda y, x, params, ctx: jnp.log(jnp.array([[0.8, 0.2], [0.3, 0.7]]))[x, y],
    )
    data = {"a": np.array([1]), "b": np.array([0, 1, 1, 0])}
    results = getattr(pf.exact, recursion)(model, {}, pf.Panel(data))
    for name in data:
        assert_same(results[name], getattr(pf.exact, recursion)(model, {}, data[name]))


def test_more_units_and_lengths_compile_nothing_more(compilations):
    def count(units):
        panel = pf.Panel({name: ar1_series(2 + name) for name in range(units)})
        before = len(compilations)
        pf.particle_filter(KEY, AR1, {"phi": pf.Each(dict.fromkeys(panel, 0.5))}, panel, 50)
        return len(compilations) - before

    count(2)
    assert count(40) <= count(4) <= 2


ROOT = AR1.replace(
    transition=lambda key, x, params, ctx: jnp.sqrt(params["phi"]) * x + jax.random.normal(key)
)


def test_one_failure_is_named_and_spoils_no_other():
    with pytest.warns(RuntimeWarning, match=r"unit 7 failed.*`transition` returned NaN"):
        results = pf.particle_filter(KEY, ROOT, PARAMS, PANEL, 50)
    assert [int(status) for status in results.status.values()] == [0, pf.Status.INVALID, 0]
    assert list(results.failures) == [7]
    assert np.isfinite(results["c"].log_likelihood)
    assert np.isnan(results.log_likelihood)
    with pytest.warns(RuntimeWarning, match="unit 7 failed"):
        ahead = pf.forecast(KEY, ROOT, PARAMS, results, 2, num_paths=10)
    assert list(ahead) == ["St. Helens", "c"]
    with pytest.raises(KeyError, match="unit 7 failed"):
        ahead[7]
    with pytest.raises(pf.ModelError, match="Every unit failed"):
        pf.particle_filter(KEY, ROOT, {"phi": pf.Each(dict.fromkeys(PHIS, -1.0))}, PANEL, 50)


@pytest.mark.slow
def test_a_sum_names_the_unit_that_spoils_it():
    with pytest.raises(pf.ModelError, match="NaN because of 7"):
        pf.log_likelihood(KEY, ROOT, PARAMS, PANEL, 50)
    below = AR1.replace(
        log_observation=lambda y, x, params, ctx: jnp.log(1.0 * (y < 100)), sample_observation=None
    )
    with pytest.warns(pf.ZeroLikelihoodWarning, match="In the unit 'b'"):
        assert pf.log_likelihood(KEY, below, {"phi": 0.5}, pf.Panel({"a": [1.0], "b": [1e3]}), 5) == -np.inf


def test_simulated_units_have_their_own_times_and_values():
    still = AR1.replace(transition=lambda key, x, params, ctx: x + params["phi"], constraints={})
    simulated = pf.simulate(KEY, still, PARAMS, PANEL)
    for name, phi in PHIS.items():
        np.testing.assert_allclose(simulated[name].states, phi * np.arange(1, len(DATA[name]) + 1), 1e-6)
    assert [len(series) for series in simulated.observations.values()] == [3, 6, 1]
    assert len({float(own.observations[0] - own.states[0]) for own in simulated.values()}) == 3


def test_forecasts_start_at_each_units_own_end():
    model = pf.models.ar1()
    exact = pf.exact.kalman_filter(model, PARAMS, PANEL)
    for origin, options in ((exact, {}), (PANEL, {"num_particles": 20_000})):
        ahead = pf.forecast(KEY, model, PARAMS, origin, 2, num_paths=20_000, **options)
        for name, phi in PHIS.items():
            assert ahead[name].times.tolist() == [len(DATA[name]) + 1, len(DATA[name]) + 2]
            assert abs(ahead[name].states.mean[0] - phi * exact[name].mean[-1]) < 4.5 * np.sqrt(2 / 10_000)


def test_units_on_a_mesh_get_the_same():
    plain = pf.log_likelihood(KEY, AR1, PARAMS, PANEL, 50)
    assert pf.log_likelihood(KEY, AR1, PARAMS, PANEL, 50, mesh=pf.device_mesh()) == pytest.approx(
        float(plain), 1e-5
    )


def test_an_each_goes_by_name_and_may_hold_whole_parameter_sets():
    model = pf.models.ar1()
    turned = pf.Each({str(name): {"phi": PHIS[name]} for name in reversed(PHIS)} | {"spare": {"phi": 0.0}})
    assert pf.exact.kalman_filter(model, turned, PANEL).log_likelihood == pytest.approx(sum(EXACT.values()))


def test_side_by_side_lines_up_times_and_covariates():
    joint = TIMED_PANEL.side_by_side()
    assert joint.times.tolist() == [0.5, 1, 1.5, 2, 2.5, 3, 4]
    np.testing.assert_array_equal(joint.values[:, 1], [np.nan, np.nan, 0, np.nan, np.nan, 1, np.nan])
    assert joint.covariates.at([0])["push"].tolist() == [[1, 2, 3]]
    assert list(joint.to_dataframe()) == ["St. Helens", "7", "c"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pf.Panel([[1.0]]), "takes a dict"),
        (lambda: pf.Panel({}), "at least one"),
        (lambda: pf.Panel({"a": [1.0], "b": []}), "unit 'b': The data are empty"),
        (lambda: pf.Panel({"a": [1.0], "b": [[1.0, 2.0]]}), "observations must be alike"),
        (lambda: pf.Panel({"a": [1], "b": TIMED_PANEL["c"]}), "covariates must be alike"),
        (lambda: pf.log_likelihood(KEY, AR1, PARAMS, [1.0], 5), "goes with a pf.Panel"),
        (
            lambda: pf.log_likelihood(KEY, AR1, {"phi": pf.Each({"c": 0.1})}, PANEL, 5),
            "no value for the unit",
        ),
        (lambda: pf.smc2(KEY, AR1, {"phi": 0.1}, PANEL, 5, log_prior=lambda p: 0.0), "takes one series"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_units_columns_are_matched_by_name():
    frame = pd.DataFrame({"cases": [10.0, 20.0], "deaths": [1.0, 2.0]})
    panel = pf.Panel({"a": frame, "b": frame[["deaths", "cases"]], "c": frame.add_prefix("c ")})
    assert all(series.values.tolist() == [[10, 1], [20, 2]] for series in panel.values())
    assert list(panel["b"].to_dataframe()) == ["cases", "deaths"]
    with pytest.raises(ValueError, match="columns of the unit 'b'"):
        pf.Panel({"a": frame, "b": frame.set_axis(["deaths", "other"], axis=1)})


def test_a_model_that_reads_the_time_warns_of_units_with_their_own_epochs():
    dates = np.datetime64("2024-01-06") + np.timedelta64(7, "D") * np.arange(4)
    seasonal = AR1.replace(transition=lambda key, x, params, ctx: params["phi"] * x + ctx.phase(52))

    def trace(model, **options):
        panel = pf.Panel({start: pf.Series(np.zeros(2), dates[start:][:2], **options) for start in (0, 2)})
        jax.eval_shape(lambda key: pf.log_likelihood(key, model, {"phi": 0.5}, panel, 5), KEY)

    with pytest.warns(pf.DataWarning, match="one `epoch`"):
        trace(seasonal)
    trace(seasonal, epoch=dates[0])
    trace(AR1)


def test_parameters_follow_a_panels_order():
    assert pf.Each({"c": 3.0, 7: 2.0, "St. Helens": 1.0}).side_by_side(PANEL).tolist() == [1, 2, 3]


@pytest.mark.parametrize("phi", [{"a": 0.5, "b": 0.6}, np.array([0.5, 0.6])])
@pytest.mark.parametrize("run", [pf.log_likelihood, pf.forecast])
def test_values_by_unit_in_another_form_are_pointed_to_each(phi, run):
    with pytest.raises(pf.ModelError, match=r"If 'phi' has a value for each unit, give it as pf\.Each"):
        run(KEY, AR1, {"phi": phi}, pf.Panel({"a": [1.0], "b": [2.0]}), 2)
