import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxpf as pf
from tests.support import KEY, slow
from validation.events import DECADES, REACTIONS, robertson, robertson_by_radau


def built(compartments, flows, kind="ode", max_dt=1.0, **options):
    def observation(x, params, ctx):
        return pf.random.Normal(x["A"], 1)

    return pf.compartment_model(compartments, flows, observation, max_dt=max_dt, kind=kind, **options)


def test_a_stiff_model_agrees_with_radau():
    states = pf.exact.trajectory(robertson("ode"), REACTIONS, DECADES).states
    np.testing.assert_allclose(
        [states[name] for name in "ABC"], robertson_by_radau(*REACTIONS.values(), 1e-7), 1e-4
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_stiff_method_is_of_fourth_order():
    import diffrax

    from jaxpf.statespace.families.rosenbrock import Rodas

    def error(step):
        term = diffrax.ODETerm(lambda t, y, _: jnp.cos(t) * y**2)
        y1 = Rodas().step(term, 0.0, step, jnp.ones(1), None, None, False)[0]
        return abs(y1[0] - 1 / (1 - np.sin(step)))

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("kind", [slow("ode"), slow(pf.ODE(stiff=False))])
def test_derivatives_in_both_modes_with_a_rate_that_follows_the_time(kind):
    model = built({"A": "size"}, [pf.Flow("A", None, lambda x, params, ctx: params["a"] * ctx.t)], kind)
    times = jnp.arange(1.0, 4)

    def ours(params):
        return pf.exact.trajectory(model, params, np.ones(3)).states["A"].sum()

    def exact(params):
        return jnp.sum(params["size"] * jnp.exp(-params["a"] * times**2 / 2))

    params = {"a": 0.7, "size": 5.0}
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(
            *map(jax.tree.leaves, (derivative(ours)(params), jax.grad(exact)(params))), 2e-4
        )


@pytest.mark.slow
def test_stages_delays_covariates_and_empty_compartments():
    flows = [
        pf.Flow("A", None, lambda x, params, ctx: ctx.covariates["rate"], stages=4, count="left"),
        pf.Flow("B", "A", lambda x, params, ctx: x["B"] ** 0.5),
    ]
    model = built({"A": 1e-9, "B": 0}, flows, max_dt=2, delays={"seen": pf.Delay("left", mean=3.0, stages=6)})
    times = 2.0 * np.arange(1, 7)
    series = pf.Series(np.zeros(6), times, covariates={"rate": np.full(6, 0.5)})
    seen = pf.simulate(KEY, model, {}, series).states["seen"]
    np.testing.assert_allclose(np.cumsum(seen), 1e-9 * stats.gamma.cdf(times, 10, scale=0.5), 1e-4)


@pytest.mark.slow
def test_float32_loses_no_small_flow_beside_a_large_compartment_or_a_fast_flow():
    flows = [pf.Flow("A", "C", 0.1), pf.Flow("A", "B", 1e5), pf.Flow("B", "A", 2e5), pf.Flow("S", None, 1e-8)]
    x = pf.simulate(KEY, built({"A": 1e6, "B": 0, "C": 0, "S": 1e9}, flows), {}, 30).states
    exact = 1e6 * linalg.expm(30 * np.array([[-0.1 - 1e5, 2e5], [1e5, -2e5]]))[:, 0]
    np.testing.assert_allclose([x["A"][-1], x["B"][-1]], exact, 1e-4)
    assert float(x["S"][-1]) + float(x["rounding"]["S"][-1]) == pytest.approx(1e9 - 300, abs=0.1)


@pytest.mark.slow
def test_running_out_of_steps_is_an_error_or_nan():
    model = built({"A": 1}, [pf.Flow("A", None, "rate")], pf.ODE(stiff=False, max_steps=20))
    with pytest.raises(pf.ModelError, match=r"ran out of its 20 steps.*jax_enable_x64.* but is 0\.0"):
        pf.simulate(KEY, model, {"rate": 1e4}, 2)
    values = jax.jit(jax.vmap(lambda rate: pf.log_likelihood(KEY, model, {"rate": rate}, [0.0], 2)))
    np.testing.assert_allclose(values(jnp.array([0.0, 1e4])), [stats.norm.logpdf(1), np.nan], 1e-6)


@pytest.mark.slow
def test_flows_that_float32_cannot_resolve_say_so():
    model = built(
        {"A": 1.0, "B": 0}, [pf.Flow("A", None, 0.1), pf.Flow("A", "B", 1e9), pf.Flow("B", "A", 2e9)]
    )
    with pytest.raises(pf.ModelError, match=r"so stiff a model\. It needs float64"):
        pf.simulate(KEY, model, {}, 1)


def test_a_tolerance_that_needs_float64_says_so():
    with pytest.raises(pf.ModelError, match="needs float64"):
        pf.simulate(KEY, robertson(pf.ODE(tolerance=1e-9)), REACTIONS, 1)


def test_without_diffrax_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(ImportError, match="pip install diffrax"):
        robertson("ode")
