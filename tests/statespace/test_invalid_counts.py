"""A NaN that is cast to an integer must fail a run, as it would have in a float."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf as pf
from jaxpf.engine.invalid import guard_counts, invalid_integer
from tests.support import KEY, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")


def add(key, x, rate):
    return x + pf.random.poisson(key, rate).astype(x.dtype)


def in_a_while_loop(key, x, rate):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, add(key, c[1], rate + 9 * c[0])), (0, x))[
        1
    ]


STEPS = {
    "arithmetic": lambda key, x, rate: jnp.maximum(2 * add(key, x, rate) - 3, 0),
    "scan": lambda key, x, rate: lax.fori_loop(0, 2, lambda i, x: add(key, x, rate + 9 * i), x),
    "jit": jax.jit(add),
    "while": in_a_while_loop,
    "cond": lambda key, x, rate: lax.cond(x > 0, add, lambda key, x, rate: x, key, x, rate),
    "rounding": lambda key, x, rate: x + jnp.round(jnp.sqrt(rate)).astype(int),
    "stock poisson": lambda key, x, rate: x + jax.random.poisson(key, rate),
    "stock binomial": lambda key, x, rate: x - jax.random.binomial(key, 5, rate / 10).astype(int),
}


def guarded(step, x, rates):
    run = jax.vmap(lambda rate: guard_counts(lambda key, x: step(key, x, rate), KEY, x))
    return jax.device_get(jax.jit(run)(jnp.array(rates)))


@pytest.mark.parametrize("name", [name if number < 2 else slow(name) for number, name in enumerate(STEPS)])
def test_nothing_in_a_step_hides_an_invalid_count(name):
    good, bad = guarded(STEPS[name], jnp.int32(10), [4.0, -1.0])
    assert good == jax.jit(STEPS[name])(KEY, jnp.int32(10), 4.0)
    assert bad == -(2**31)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int8", "int16"])
def test_nor_does_another_type_or_a_draw_too_large_for_it(dtype):
    good, *bad = guarded(add, jnp.ones((), dtype), [0.0, -1.0, 1e10])
    assert good == 1
    assert bad == [invalid_integer(dtype)] * 2


@pytest.mark.slow
def test_a_byte_hands_its_nan_to_another_entry_or_warns():
    x = jnp.uint8(1), jnp.zeros(())
    other = guarded(lambda key, x, rate: (add(key, x[0], rate), x[1]), x, [1.0, -1.0])[1]
    np.testing.assert_array_equal(other, [0, np.nan])
    with pytest.warns(pf.PrecisionWarning, match="unsigned"):
        guarded(add, x[0], [1.0])


@pytest.mark.slow
def test_a_nan_that_the_model_sets_aside_does_no_harm():
    def step(key, x, rate):
        rates = jnp.array([0.0, rate])
        return jnp.where(rates >= 0, jnp.clip(add(key, x, rates), 0, 9), 7)

    np.testing.assert_array_equal(guarded(step, jnp.ones(2, int), [-1.0]), [[1, 7]])


def rate_at(time, params):
    return jnp.where(time == params["bad"], -1.0, 3.0)


BIRTHS = pf.Model(
    lambda key, params, ctx: add(key, jnp.int32(0), rate_at(-1, params)),
    lambda key, x, params, ctx: add(key, x, rate_at(ctx.t, params)) + 1,
    lambda y, x, params, ctx: 0.0 * x,
    lambda key, x, params, ctx: add(key, x, rate_at(-2, params)),
    max_dt=0.25,
)
CALLS = {
    "filter": lambda params: pf.particle_filter(KEY, BIRTHS, params, [0.0, 0.0], 4),
    "simulate": lambda params: pf.simulate(KEY, BIRTHS, params, 2),
    "forecast": lambda params: pf.forecast(KEY, BIRTHS, params, [0.0], 1, num_paths=4, num_particles=4),
    "online": lambda params: pf.OnlineFilter(KEY, BIRTHS, params, 4).update([0.0, 0.0]),
    "smooth": lambda params: pf.smooth(KEY, BIRTHS, params, [0.0, 0.0], 4),
}


@pytest.mark.parametrize("name", [name if name == "filter" else slow(name) for name in CALLS])
def test_an_invalid_count_outlasts_the_later_sub_steps(name):
    CALLS[name]({"bad": 9.0})
    for bad in (1.25, -1.0, *[-2.0] * (name in ("simulate", "forecast"))):
        with pytest.raises(pf.ModelError, match="NaN") as caught:
            CALLS[name]({"bad": bad})
        assert "21474" not in str(caught.value)


@pytest.mark.slow
def test_results_under_jit_show_nan():
    result = jax.jit(CALLS["filter"])({"bad": 1.25})
    assert result.status
    assert np.isnan(result.mean).tolist() == [False, True]
    assert jax.jit(CALLS["simulate"])({"bad": 1.25}).to_dataframe()["state"].isna().tolist() == [False, True]


@pytest.mark.slow
def test_a_feynman_kac_model_is_guarded_too():
    model = pf.FeynmanKac(
        lambda key, params: jnp.int32(0),
        lambda key, x, params, rate: add(key, x, rate),
        lambda x, before, params, rate: 0.0 * x,
    )
    with pytest.raises(pf.ModelError, match="`transition` returned NaN"):
        pf.particle_filter(KEY, model, {}, [1.0, -1.0], 4)


def test_an_unsigned_state_may_have_all_its_bits_set():
    model = pf.Model(
        lambda key, params, ctx: jnp.uint32(2**32 - 1), lambda key, x, *_: x, lambda y, *_: -(y**2)
    )
    assert pf.log_likelihood(KEY, model, {}, [1.0, 2.0], 2) == pytest.approx(-5)


def reported(key, rate):
    return pf.random.poisson(key, rate).astype(int)


# Its sampler fails at a negative rate, and its density never does.
REPORTING = pf.Model(
    lambda key, params, ctx: jnp.zeros(()),
    lambda key, x, params, ctx: jax.random.normal(key),
    lambda y, x, params, ctx: jax.scipy.stats.norm.logpdf(y, 3 + x),
    lambda key, x, params, ctx: reported(key, params["rate"]),
)


@pytest.mark.parametrize("ys", [np.array([2, 3]), np.array([2.0, 3.0])])
def test_an_invalid_report_gives_no_probability_integral_transform(ys):
    good, bad = (
        pf.particle_filter(KEY, REPORTING, {"rate": rate}, ys, 50, diagnostics=True).pit
        for rate in (3.0, -1.0)
    )
    assert ((good > 0) & (good < 1)).all()
    assert np.isnan(bad).all()


def test_an_invalid_report_fails_the_ensemble_filter():
    with pytest.raises(pf.ModelError, match="returned NaN"):
        pf.ensemble_kalman_filter(KEY, REPORTING, {"rate": -1.0}, [2.0, 3.0], 20)


@pytest.mark.parametrize(
    "simulator", [lambda key, params: reported(key, params["rate"])[None], slow(REPORTING)]
)
def test_an_invalid_report_fails_abc(simulator):
    prior = (lambda key: {"rate": jax.random.normal(key)}), (lambda params: -(params["rate"] ** 2) / 2)
    with pytest.raises(pf.ModelError, match="was NaN"):
        pf.samplers.abc(KEY, *prior, simulator, np.array([2.0]), 50, max_steps=2)


def test_an_invalid_count_fails_a_move():
    model = pf.Model(
        lambda key, params, ctx: jnp.int32(1), lambda key, x, params, ctx: x, lambda y, x, params, ctx: 0.0
    )
    with pytest.raises(pf.ModelError, match="`move` returned NaN"):
        pf.particle_filter(KEY, model, {}, [1.0, 1.0], 8, move=lambda key, x, *_: reported(key, -1.0))


def _tempering(sample, move):
    densities = (lambda n: pf.random.Poisson(3.0).log_prob(n)), (lambda n: -4.0 * (n - 2) ** 2)
    return pf.samplers.tempering(KEY, sample, *densities, 200, move=lambda key, n, *_: move(key), num_moves=1)


def _general_smc(sample, move):
    def density(n, *_):
        return pf.random.Poisson(3.0).log_prob(n)

    kernels = {"sample_forward": lambda key, *_: move(key), "log_forward": density, "log_backward": density}
    return pf.samplers.smc(KEY, sample, density, density, 200, num_steps=2, **kernels)


@pytest.mark.parametrize("sampler", [_tempering, _general_smc])
@pytest.mark.parametrize("rates", [(-1.0, 3.0), (3.0, -1.0)], ids=["prior", "move"])
def test_an_invalid_count_fails_a_static_sampler(sampler, rates):
    draws = [lambda key, rate=rate: jnp.maximum(reported(key, rate), 0) for rate in rates]
    with pytest.raises(pf.ModelError, match="NaN"):
        sampler(*draws)


def test_a_failed_integer_state_is_shown_as_nan():
    model = REPORTING.replace(
        initial=lambda key, params, ctx: jnp.int32(1),
        transition=lambda key, x, params, ctx: add(key, x, params["rate"]),
    )
    shown = repr(jax.jit(lambda: pf.simulate(KEY, model, {"rate": -1.0}, 2))())
    assert shown == "Simulation(states=[nan, nan], observations=[nan, nan], initial_state=1)"
