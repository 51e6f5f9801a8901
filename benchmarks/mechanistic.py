"""Samplers beside JAX's own, and the compartment builder beside a model tuned by hand."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf

PARTICLES = 5_000
SEIR = {"beta": 4.0, "sigma": 1.0, "gamma": 1.0, "rho": 0.5, "k": 10.0, "infected": 100.0, "susceptible": 0.4}
POPULATION = 1_000_000
SHARES = np.array([0.5, 0.3, 0.2], np.float32)

# Each takes a size between 1 and 1,000, so that no range of arguments is favoured.
SAMPLERS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "binomial": (
        lambda key, size: pf.random.binomial(key, 4 * size, 0.25),
        lambda key, size: jax.random.binomial(key, 4 * size, 0.25),
    ),
    "poisson": (pf.random.poisson, jax.random.poisson),
    "gamma": (
        lambda key, size: pf.random.gamma(key, size / 10),
        lambda key, size: jax.random.gamma(key, size / 10),
    ),
    "multinomial": (
        lambda key, size: pf.random.multinomial(key, size, SHARES)[-1],
        lambda key, size: jax.random.multinomial(key, size, SHARES)[-1],
    ),
}


def _median_seconds(models: list[pf.Model], params: Any, data: Any, rounds: int) -> np.ndarray:
    def seconds(model: pf.Model, seed: int) -> float:
        start = time.perf_counter()
        jax.block_until_ready(pf.log_likelihood(jax.random.key(seed), model, params, data, PARTICLES))
        return time.perf_counter() - start

    return np.median([[seconds(model, seed) for model in models] for seed in range(rounds + 1)][1:], axis=0)


def _drawing(sampler: Callable[..., Any]) -> pf.Model:
    return pf.Model(
        initial=lambda key, params, ctx: (jnp.round(1000 ** jax.random.uniform(key)), 0.0),
        transition=lambda key, x, params, ctx: (x[0], x[1] + sampler(key, x[0])),
        log_observation=lambda y, x, params, ctx: -1e-9 * x[1],
        max_dt=0.1,
    )


def samplers() -> bool:
    """Whole filters that do little but draw."""
    print(f"\nsamplers inside a filter of {PARTICLES:,} particles, ns a draw")
    for name, pair in SAMPLERS.items():
        ours, stock = (
            _median_seconds([_drawing(sampler) for sampler in pair], {}, np.zeros(10), 5) / PARTICLES / 100e-9
        )
        outcome = "met" if stock >= 10 * ours else "MISSED"
        print(
            f"  {name:12}{ours:7.1f}  jax.random {stock:7.1f}{stock / ours:6.1f} times; target 10: {outcome}"
        )
    return True


def _seir_by_hand(key: jax.Array, x: Any, params: Any, ctx: pf.Context) -> Any:
    rates = params["beta"] * x["I"] / POPULATION, params["sigma"], params["gamma"]
    exposed, infectious, recovered = (
        pf.random.binomial(part, x[name], -jnp.expm1(-rate * ctx.dt))
        for part, name, rate in zip(jax.random.split(key, 3), "SEI", rates, strict=True)
    )
    return {
        "S": x["S"] - exposed,
        "E": x["E"] + exposed - infectious,
        "I": x["I"] + infectious - recovered,
        "R": x["R"] + recovered,
        "cases": x["cases"] + recovered,
    }


def builder() -> bool:
    """SEIR with one flat float a compartment, and one binomial a flow."""
    built = pf.models.seir(POPULATION, max_dt=1 / 7)
    by_hand = built.replace(
        initial=lambda key, params, ctx: jax.tree.map(
            lambda n: n.astype(float), built.initial(key, params, ctx)
        ),
        transition=_seir_by_hand,
    )
    data = pf.simulate(jax.random.key(0), built, SEIR, 52).observations
    ours, hand = _median_seconds([built, by_hand], SEIR, data, 21)
    print(f"\nSEIR, {PARTICLES:,} particles: builder {1e3 * ours:.0f} ms, by hand {1e3 * hand:.0f} ms")
    print(
        f"  {ours / hand:.2f} times the time; target at most 1.2: {'met' if ours <= 1.2 * hand else 'MISSED'}"
    )
    return True


def gillespie() -> bool:
    """Exact events beside binomial steps, on an SIR epidemic that reaches most people."""
    print(f"\nSIR over 20 weeks in daily steps, {PARTICLES:,} particles, ms a filter")
    for population in (30, 300):
        params = {
            "beta": 2.0,
            "gamma": 1.0,
            "rho": 0.5,
            "k": 10.0,
            "susceptible": 0.9,
            "infected": population / 30,
        }
        models = [pf.models.sir(population, 1 / 7, kind) for kind in ("gillespie", "binomial")]
        data = pf.simulate(jax.random.key(0), models[0], params, 20).observations
        exact, stepped = 1e3 * _median_seconds(models, params, data, 5)
        ratio = f"{exact / stepped:.1f} times"
        print(f"  {population:6,} people: Gillespie {exact:6.0f}, binomial {stepped:4.0f}, {ratio}")
    return True
