"""Variance times time of each filter: the seconds that a log-likelihood of variance 1 would take."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf
from benchmarks import problems
from jaxpf.random import Normal

PARTICLES, RUNS = 2_000, 200
SHARP = {"phi": 0.6, "sigma_y": 0.2}


def _random_walk(scale: float) -> Callable[..., jax.Array]:
    def kernel(key: jax.Array, x: jax.Array, log_target: Callable[..., jax.Array], params: Any) -> jax.Array:
        step_key, test_key = jax.random.split(key)
        candidate = x + scale * jax.random.normal(step_key)
        accepted = jnp.log(jax.random.uniform(test_key)) < log_target(candidate) - log_target(x)
        return jnp.where(accepted, candidate, x)

    return kernel


def _sharp() -> tuple[tuple[Any, ...], dict[str, Any]]:
    model = pf.models.ar1()
    ys = pf.simulate(jax.random.key(0), model, SHARP, problems.NUM_STEPS).observations
    near_y = pf.Proposal.independent(
        sample=lambda key, y, params, ctx: Normal(y, params["sigma_y"]).sample(key),
        log_density=lambda x, y, params, ctx: Normal(y, params["sigma_y"]).log_prob(x),
    )
    return (model, SHARP, ys), {
        "independent": {"proposal": near_y},
        "optimal": {"proposal": "optimal"},
        "auxiliary": {"lookahead": "optimal"},
        "fully adapted": {"proposal": "optimal", "lookahead": "optimal"},
        "resample-move": {"move": _random_walk(0.4)},
    }


def _volatility() -> tuple[tuple[Any, ...], dict[str, Any]]:
    model = pf.models.stochastic_volatility()
    return (model, problems.VOLATILITY, problems.observations("volatility")), {
        "linearised": {"proposal": "linearised"},
        "auxiliary": {
            "lookahead": lambda y, h, params, ctx: model.log_observation(y, params["phi"] * h, params, ctx)
        },
        "resample-move": {"move": _random_walk(0.3)},
    }


def _jumps() -> tuple[tuple[Any, ...], dict[str, Any]]:
    model = pf.models.conditionally_linear(
        initial=lambda key, params, ctx: jnp.array(False),
        transition=lambda key, jump, params, ctx: jax.random.bernoulli(key, 0.05),
        initial_mean=0.0,
        initial_covariance=1.0,
        transition_matrix=1.0,
        transition_covariance=lambda jump, params, ctx: jnp.where(jump, 9.0, 0.01),
        observation_matrix=1.0,
        observation_covariance=0.25,
    )
    ys = pf.simulate(jax.random.key(0), model, {}, problems.NUM_STEPS).observations
    return (model, {}, ys), {"Rao-Blackwellised": {"rao_blackwellised": True}}


def _runs(problem: tuple[Any, ...], filters: dict[str, Any], twist: bool) -> dict[str, Any]:
    filters = {"bootstrap": {}, "square-root priority": {"priority": "sqrt"}} | filters
    if twist:
        learnt = pf.iterated_auxiliary_filter(jax.random.key(RUNS + 1), *problem, PARTICLES).twisting
        filters["twisted, learnt before"] = {"proposal": learnt}
    runs = {
        name: jax.jit(lambda key, options=options: pf.log_likelihood(key, *problem, PARTICLES, **options))
        for name, options in filters.items()
    }
    if twist:
        runs["iterated auxiliary"] = jax.jit(
            lambda key: pf.iterated_auxiliary_filter(key, *problem, PARTICLES).log_likelihood
        )
    return runs


def _timed(run: Callable[[jax.Array], jax.Array], seed: int) -> tuple[float, float]:
    key, start = jax.random.key(seed), time.perf_counter()
    return float(run(key)), time.perf_counter() - start


def report() -> bool:
    """Print a table for each model. False if a filter's mean likelihood differs from the least noisy's."""
    right = True
    for title, (problem, filters), twist in (
        ("AR(1) with sharp observations", _sharp(), True),
        ("stochastic volatility", _volatility(), True),
        ("a level with jumps", _jumps(), False),
    ):
        runs = _runs(problem, filters, twist)
        rounds = np.array([[_timed(run, seed) for run in runs.values()] for seed in range(RUNS + 1)])[1:]
        values, seconds = rounds[..., 0], np.median(rounds[..., 1], axis=0)
        variances = values.var(axis=0, ddof=1)
        likelihoods = np.exp(values - values[:, variances.argmin()].mean())
        # Float32 holds these log-likelihoods to about 1e-5, which bounds any comparison.
        errors = np.hypot(likelihoods.std(axis=0), variances.min() ** 0.5) / RUNS**0.5 + 1e-5
        agree = np.abs(likelihoods.mean(axis=0) - 1) <= 4.5 * errors
        print(f"\n{title}, {PARTICLES:,} particles, {RUNS} runs")
        print(f"  {'':24}{'variance':>10}{'ms a call':>11}{'variance x ms':>15}{'gain':>9}")
        for name, variance, ms, agrees in zip(runs, variances, 1e3 * seconds, agree, strict=True):
            gain = 1e3 * variances[0] * seconds[0] / (variance * ms) if variance else np.inf
            verdict = "" if agrees else "  WRONG: its mean differs"
            print(f"  {name:24}{variance:10.2g}{ms:11.1f}{variance * ms:15.2g}{gain:9.2g}{verdict}")
        right &= bool(agree.all())
    return right
