"""Coupled places: a ring with an exact answer, and the Lorenz-96 system."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize

import jaxpf as pf
from validation.common import Outcome, at_least, at_most, reported, within
from validation.data import reference_table

RING_PARAMS = {"rho": 0.4, "sigma": 1.0, "tau": 1.0}
_RUNS = 8
_LORENZ_RUNS = 3


def observed_in_noise(initial: Any, transition: Any, **settings: Any) -> pf.Model:
    return pf.Model(
        initial,
        transition,
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, params["tau"]),
        sample_observation=lambda key, x, params, ctx: x + params["tau"] * jax.random.normal(key, x.shape),
        **settings,
    )


def ring_model(count: int) -> pf.Model:
    """Brownian motions whose steps are correlated round a ring."""
    distances = pf.places.ring(count)
    return observed_in_noise(
        lambda key, params, ctx: jnp.zeros(count),
        lambda key, x, params, ctx: (
            x + params["sigma"] * params["rho"] ** distances @ jax.random.normal(key, (count,))
        ),
        constraints={"rho": pf.unit_interval, "sigma": pf.positive, "tau": pf.positive},
    )


def ring_data() -> tuple[np.ndarray, np.ndarray]:
    """The observations and the true states."""
    table = reference_table("ring_100x50.csv").pivot(index="time", columns="unit")
    return table["Y"].to_numpy(), table["X"].to_numpy()


def ring_log_likelihood(ys: np.ndarray, rho: float, sigma: float, tau: float) -> float:
    """Exactly: in the coupling's eigenvectors, the places are independent random walks in noise."""
    gains, turn = np.linalg.eigh(rho ** pf.places.ring(ys.shape[1]))
    mean, variance, total = 0.0, 0.0, 0.0
    for y in ys @ turn:
        variance = variance + (sigma * gains) ** 2
        spread = variance + tau**2
        total -= np.sum(np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * tau**2 / spread
    return total


def ring() -> Iterator[Outcome]:
    ys, states = ring_data()
    model = ring_model(100)
    yield within("exact log-likelihood", -9415.46, ring_log_likelihood(ys, **RING_PARAMS), 0.01)
    runs = [
        pf.block_filter(jax.random.key(seed), model, RING_PARAMS, ys, 2000, blocks=20)
        for seed in range(_RUNS)
    ]
    values = np.array([run.log_likelihood for run in runs])
    errors = [np.sqrt(np.mean((run.mean - states) ** 2)) for run in runs]
    yield within(
        f"blocks of 5, mean of {_RUNS} runs", -9415.46, values.mean(), 120, values.std(ddof=1) / _RUNS**0.5
    )
    yield reported("the lowest of them", values.min())
    yield at_most("the largest RMSE", 0.79, max(errors))
    ensemble = pf.ensemble_kalman_filter(
        jax.random.key(0), model, RING_PARAMS, ys, 2000, method="square_root"
    )
    yield reported("an ensemble of 2,000", ensemble.log_likelihood)
    yield reported("its RMSE", np.sqrt(np.mean((ensemble.mean - states) ** 2)))


def ring_fit() -> Iterator[Outcome]:
    ys, _ = ring_data()
    exact = optimize.minimize(
        lambda values: -ring_log_likelihood(ys, *values), [0.4, 1, 1], method="Nelder-Mead"
    )
    began = time.perf_counter()
    fit = pf.mle(jax.random.key(0), ring_model(100), {"rho": 0.7, "sigma": 0.5, "tau": 2.0}, ys, blocks=20)
    yield reported(f"{fit.message} Seconds", time.perf_counter() - began)
    for name, best in zip(RING_PARAMS, exact.x, strict=True):
        label = f"{name}: {fit.params[name]:.3f} +- {fit.standard_errors[name]:.3f} for {best:.3f}. Its bias"
        yield reported(label, fit.params[name] - best)
    estimates = {name: float(value) for name, value in fit.params.items()}
    yield reported(
        "the exact log-likelihood's shortfall there", -exact.fun - ring_log_likelihood(ys, **estimates)
    )
    yield at_least("converged", 1, fit.converged)


def lorenz_model() -> pf.Model:
    def slopes(x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    return observed_in_noise(
        lambda key, params, ctx: jnp.eye(40)[0] + 0.001**0.5 * jax.random.normal(key, (40,)),
        pf.runge_kutta(slopes),
    )


def lorenz() -> Iterator[Outcome]:
    """Sakov and Oke's (2008) setting. The score is the mean RMSE after the first 400 observations."""
    model, params = lorenz_model(), {"tau": 1.0}
    times = 0.05 * np.arange(1, 5001)
    clock = pf.Series(np.zeros(len(times)), times, t0=0)
    truths = [pf.simulate(jax.random.key(seed), model, params, clock) for seed in range(_LORENZ_RUNS)]
    local = {"method": "square_root", "localisation": pf.places.taper(pf.places.ring(40), 4)}
    for label, most, count, options in (
        ("perturbed observations, 40 members", 0.23, 40, {"inflation": 1.06}),
        ("square root, 24 members", 0.19, 24, {"inflation": 1.013, "method": "square_root"}),
        ("localised, 7 members", 0.23, 7, {"inflation": 1.04, **local}),
    ):
        scores = []
        for seed, truth in enumerate(truths):
            data = pf.Series(truth.observations, times, t0=0)
            mean = pf.ensemble_kalman_filter(jax.random.key(seed), model, params, data, count, **options).mean
            scores.append(np.sqrt(np.mean((mean - truth.states)[400:] ** 2, axis=1)).mean())
        yield at_most(f"{label}, the mean of {np.round(scores, 3)}", most, np.mean(scores))
