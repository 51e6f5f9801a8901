"""Erlang stages, delays and smooth curves, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import jaxpf as pf
from tests.support import KEY, assert_mean, replicate, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

TIMES = np.arange(1, 7)


def build(compartments, flows, kind, max_dt=0.02, **options):
    first = next(iter(compartments))
    return pf.compartment_model(
        compartments,
        flows,
        lambda x, params, ctx: pf.random.Poisson(x[first]),
        max_dt=max_dt,
        kind=kind,
        **options,
    )


def test_the_skeleton_waits_an_erlang_time_and_dies_from_every_stage():
    flows = [
        pf.Flow("E", "A", 0.3, stages=3, count="left"),
        pf.Flow("E", "B", lambda x, params, ctx: 0.2 + 0 * x["E"], stages=3, count="left"),
        pf.Flow("E", None, 0.1, count="died"),
    ]
    x = pf.simulate(KEY, build({"E": 1000, "A": 0, "B": 0}, flows, "skeleton"), {}, 6).states
    np.testing.assert_allclose(
        x["E"], 1000 * stats.gamma.sf(TIMES, 3, scale=2 / 3) * np.exp(-0.1 * TIMES), 1e-4
    )
    np.testing.assert_allclose(x["A"], 1.5 * x["B"], 1e-5)
    np.testing.assert_allclose(x["E"] + np.cumsum(x["left"] + x["died"]), 1000, 1e-5)


def test_rates_see_a_compartments_total():
    flows = [pf.Flow("I", None, 1.0, stages=4), pf.Flow(None, "exposure", lambda x, params, ctx: x["I"])]
    x = pf.simulate(KEY, build({"I": 100, "exposure": 0}, flows, "skeleton"), {}, 8).states
    assert x["exposure"][-1] == pytest.approx(100, 1e-4)


@pytest.mark.parametrize("kind", ["binomial", slow("diffusion")])
def test_random_stages_take_a_negative_binomial_number_of_steps(kind):
    size = 1000 if kind == "binomial" else 10**6
    model = build({"E": size}, [pf.Flow("E", None, 0.5, stages=3)], kind, max_dt=0.25)
    left = replicate(lambda key: pf.simulate(key, model, {}, 4).states["E"], 8000)
    share = stats.binom.cdf(2, 4 * TIMES[:4], 1.5 * 0.25)
    assert_mean(left / size, share)
    assert_mean((left - size * share[None]) ** 2 / size, share * (1 - share))


@pytest.mark.parametrize("stages", [1, 4])
def test_a_random_delay_keeps_its_mean_under_long_steps(stages):
    delays = {"reports": pf.Delay("cases", mean="delay", stages=stages)}
    model = build({"I": 10**6}, [pf.Flow("I", None, 1e3, count="cases")], "binomial", 1.0, delays=delays)
    reports = pf.simulate(KEY, model, {"delay": 5.0}, 100).states["reports"]
    # All the events come in the first step, and a wait's variance is under 25.
    assert np.average(np.arange(100), weights=reports) == pytest.approx(5, abs=4.5 * 5 / 1000)
    with pytest.raises(pf.ModelError, match="Lower `max_dt`"):
        pf.simulate(KEY, model, {"delay": 0.9 * stages}, 100)


@pytest.mark.parametrize("kind", ["skeleton", "binomial"])
def test_a_scenario_that_cuts_a_compartment_cuts_every_stage(kind):
    model = build({"I": 10**7}, [pf.Flow("I", None, 0.5, stages=4)], kind, 0.1)
    cut = {"cut": pf.Scenario(state=lambda x, params, ctx: x | {"I": (x["I"] / 10).astype(x["I"].dtype)})}
    ahead = pf.forecast(KEY, model, {}, [np.nan], 2, num_paths=2, num_particles=2, scenarios=cut)
    # Over 100,000 are left, so their relative error is under 0.003.
    np.testing.assert_allclose(ahead.scenarios["cut"].states.mean["I"], ahead.states.mean["I"] / 10, 0.015)


def test_an_erlang_delay_is_the_convolution_of_the_events_with_its_law():
    delays = {"reports": pf.Delay("cases", mean="delay", stages=2)}
    model = build({"I": [1000, 10]}, [pf.Flow("I", None, 1.0, count="cases")], "skeleton", delays=delays)
    x = pf.simulate(KEY, model, {"delay": 2.0}, 6).states
    # An exponential wait and two more stages, all at the rate 1.
    np.testing.assert_allclose(
        np.cumsum(x["reports"], axis=0), np.outer(stats.gamma.cdf(TIMES, 3), [1000, 10]), 1e-4
    )


@pytest.mark.parametrize("kind", ["skeleton", slow("binomial")])
def test_a_delay_by_shares_is_their_convolution(kind):
    shares = np.array([0.5, 0.3, 0.1])
    delays = {"reports": pf.Delay("cases", shares="shares")}
    model = build({"I": 1000}, [pf.Flow("I", None, 0.4, count="cases")], kind, 0.25, delays=delays, places=2)
    x = pf.simulate(KEY, model, {"shares": shares}, 6).states
    for place in range(2):
        np.testing.assert_allclose(
            x["reports"][:, place], np.convolve(x["cases"][:, place], shares)[:6], 1e-5
        )
    with pytest.raises(pf.ModelError, match="may sum to 1 at most"):
        pf.simulate(KEY, model, {"shares": 2 * shares}, 6)


def test_the_skeleton_refuses_a_step_longer_than_a_stage():
    delays = {"reports": pf.Delay("events", mean="wait", stages=3)}
    model = build({"A": 0}, [pf.Flow(None, "A", 100.0, count="events")], "skeleton", 1.0, delays=delays)
    right = [100 * integrate.quad(stats.gamma(3, scale=2).cdf, day - 1, day)[0] for day in TIMES]
    reports = pf.exact.trajectory(model, {"wait": 6.0}, 100 * TIMES).states["reports"]
    np.testing.assert_allclose(reports, right, atol=0.5)
    with pytest.raises(pf.ModelError, match=r"Lower `max_dt`.*'reports_waiting'"):
        pf.exact.trajectory(model, {"wait": 1.0}, 100 * TIMES)


@pytest.mark.slow
def test_a_fast_compartment_in_balance_may_have_a_long_step():
    model = build({"A": "start"}, [pf.Flow(None, "A", 150.0), pf.Flow("A", None, 1.5)], "skeleton", 1.0)
    np.testing.assert_allclose(pf.simulate(KEY, model, {"start": 100.0}, 6).states["A"], 100, 1e-5)
    with pytest.raises(pf.ModelError, match="Lower `max_dt`"):
        pf.simulate(KEY, model, {"start": 0.0}, 6)


@pytest.mark.slow
def test_an_unstable_runge_kutta_step_is_named():
    step = pf.runge_kutta(lambda x, params, ctx: params["rate"] * (5 - x))
    model = pf.Model(lambda *_: 1.0, lambda *arguments: step(*arguments), lambda y, x, *_: -(x**2))
    states = pf.exact.trajectory(model, {"rate": 0.3}, TIMES).states
    np.testing.assert_allclose(states, 5 - 4 * np.exp(-0.3 * TIMES), 1e-4)
    for rate in (2.5, 4.0):
        with pytest.raises(pf.ModelError, match="unstable: try a lower `max_dt`"):
            pf.exact.trajectory(model, {"rate": rate}, TIMES)


# 100 events in the first week, in steps that do not divide a fortnight.
LATE = build(
    {"A": 0},
    [pf.Flow(None, "A", lambda x, params, ctx: 100 / 7 * (ctx.index == 0), count="events")],
    "skeleton",
    3.0,
    delays={"reports": pf.Delay("events", shares=[0.1, 0.2, 0.3, 0.25, 0.15])},
)


def test_shares_follow_the_time_in_a_forecast():
    def reports(times):
        data = pf.Series([np.nan], [7.0], t0=0)
        return pf.forecast(KEY, LATE, {}, data, times, num_paths=2, num_particles=2).states.mean["reports"]

    np.testing.assert_allclose(reports([21.0, 28.0, 49.0]), [20 + 30, 25, 15], 1e-5)
    for times in ([10.0], [14.0, 24.0]):
        with pytest.raises(ValueError, match=r"`shares`.*whole multiples"):
            reports(times)


@pytest.mark.slow
def test_shares_at_uneven_times_are_warned_of():
    series = pf.Series([np.nan] * 2, [7.0, 21.0], t0=0)
    for call in (
        lambda: pf.simulate(KEY, LATE, {}, series),
        lambda: pf.log_likelihood(KEY, LATE, {}, pf.Panel({"a": pf.Series([np.nan] * 2), "b": series}), 2),
        lambda: pf.OnlineFilter(KEY, LATE, {}, 2).update(series),
    ):
        with pytest.warns(pf.DataWarning, match="`shares`.* from 7 to 14 apart"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("role", ["transition", "observation"])
def test_a_season_that_is_always_read_at_one_phase_is_warned_of(role):
    def curve(where, ctx):
        return pf.seasonal([2.0, 0.0, -2.0], ctx, 7) if where == role else 0

    model = pf.Model.from_distributions(
        lambda params, ctx: pf.random.Normal(0, 1),
        lambda x, params, ctx: pf.random.Normal(curve("transition", ctx), ctx.dt),
        lambda x, params, ctx: pf.random.Normal(x + curve("observation", ctx), 1),
    )
    daily, weekly = (pf.Series(np.zeros(6), gap * TIMES, t0=0) for gap in (1.0, 7.0))
    for call in (
        lambda series: pf.log_likelihood(KEY, model, {}, series, 4),
        lambda series: pf.simulate(KEY, model, {}, series),
        lambda series: pf.OnlineFilter(KEY, model, {}, 4).update(series),
    ):
        call(daily)
        with pytest.warns(pf.DataWarning, match="constant here: its period is 7"):
            call(weekly)
    if role == "transition":
        pf.simulate(KEY, model.replace(max_dt=1), {}, weekly)


@pytest.mark.parametrize(
    ("flows", "options", "cause"),
    [
        ([pf.Flow(None, "E", 1, stages=2)], {}, "belong to a flow's source"),
        ([pf.Flow("E", None, 1, stages=2), pf.Flow("E", None, 1, stages=3)], {}, "must agree"),
        ([pf.Flow("E", None, 1, stages=2, noise=0.1)], {}, "cannot have noise"),
        ([pf.Flow("E", None, 1)], {"delays": {"r": pf.Delay("cases", mean=1)}}, "no flow counts"),
        ([pf.Flow("E", None, 1, count="c")], {"delays": {"c": pf.Delay("c", mean=1)}}, "a name of its own"),
        ([pf.Flow("E", None, 1, count="c")], {"delays": {"E": pf.Delay("c", mean=1)}}, "a name of its own"),
    ],
)
def test_bad_input_is_named(flows, options, cause):
    with pytest.raises(ValueError, match=cause):
        build({"E": 1}, flows, "binomial", **options)


def at(times, curve):
    return jax.vmap(lambda t: curve(pf.Context(t, 1.0, 0, {}, jnp.zeros(()))))(jnp.asarray(times, float))


@pytest.mark.parametrize("count", [3, 6])
def test_the_curves_are_cubic_b_splines(count):
    weights, times = np.cos(np.arange(count + 1.0) ** 2), np.linspace(-3, 30, 100)
    knots = np.arange(-3, count + 4) * 12 / count
    periodic = interpolate.BSpline(
        knots, weights[np.arange(-1, count + 2) % count], 3, extrapolate="periodic"
    )
    np.testing.assert_allclose(
        at(times, lambda ctx: pf.seasonal(weights[:-1], ctx, 12)), periodic(times), atol=1e-5
    )
    open_ = interpolate.BSpline(2 + np.arange(-3, count + 2) * 18 / (count - 2), weights, 3)
    np.testing.assert_allclose(
        at(times, lambda ctx: pf.spline(weights, ctx, 2, 20)), open_(times.clip(2, 20)), atol=1e-5
    )
