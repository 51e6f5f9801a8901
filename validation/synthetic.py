"""Probes and the synthetic likelihood, on the Ricker map in the setting of Wood (2010)."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf as pf
from validation.common import Outcome, at_least, at_most, reported, within

TRUTH = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}
# There the map has regular cycles, and little noise.
_START = {"log_r": 2.8, "sigma": float(np.exp(-2.3)), "phi": float(np.exp(1.79))}
_LENGTH, _RUN_IN, _SERIES = 50, 50, 10


def _step(key: jax.Array, log_n: Any, params: Any, ctx: Any = None) -> jax.Array:
    return params["log_r"] + log_n - jnp.exp(log_n) + params["sigma"] * jax.random.normal(key)


def _initial(key: jax.Array, params: Any, ctx: pf.Context) -> jax.Array:
    return jax.lax.fori_loop(
        0, _RUN_IN, lambda step, x: _step(jax.random.fold_in(key, step), x, params), jnp.zeros(())
    )


def _ricker(law: Any) -> pf.Model:
    return pf.Model(
        _initial,
        _step,
        lambda y, x, params, ctx: law(params["phi"] * jnp.exp(x)).log_prob(y),
        lambda key, x, params, ctx: law(params["phi"] * jnp.exp(x)).sample(key),
        constraints={"sigma": pf.positive, "phi": pf.positive},
    )


RICKER = _ricker(pf.random.Poisson)
_AUTOREGRESSION = pf.probes.autoregression(lags=[1, 1], powers=[1, 2])
_FIXED = {
    "mean": pf.probes.mean,
    "zeros": pf.probes.zeros,
    "autocovariances": pf.probes.autocovariances(range(6)),
    "autoregression": lambda y: _AUTOREGRESSION(y**0.3),
}


def woods_probes(ys: Any) -> dict[str, Any]:
    return _FIXED | {"marginal": pf.probes.marginal(ys)}


def series(number: int, model: pf.Model = RICKER) -> jax.Array:
    return pf.simulate(jax.random.key(number), model, TRUTH, _LENGTH).observations


def ricker_fits() -> Iterator[Outcome]:
    """The errors of the estimates, in their own standard errors, should be about standard normal."""
    scores, converged = [], 0
    for number in range(_SERIES):
        ys = series(number)
        with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
            fit = pf.mle(
                jax.random.key(100 + number), RICKER, _START, ys, kind=pf.Synthetic(woods_probes(ys))
            )
        scores.append([(fit.params[name] - TRUTH[name]) / fit.standard_errors[name] for name in TRUTH])
        converged += fit.converged
    yield reported(f"fits that converged, of {_SERIES}", converged)
    for name, own in zip(TRUTH, np.transpose(scores), strict=True):
        yield at_least(f"{name}: series within 2 standard errors", 8, np.sum(np.abs(own) < 2))
        yield reported(f"{name}: root mean square error, in standard errors", np.nanmean(own**2) ** 0.5)


def ricker_posteriors() -> Iterator[Outcome]:
    """As Wood did: 500 simulations for each value, and flat priors on the log scale, here between bounds."""
    bounds = {"log_r": (2.0, 5.0), "sigma": (-3.0, -0.2), "phi": (1.5, 3.0)}
    model = RICKER.replace(
        constraints={},
        initial=lambda key, p, ctx: _initial(key, _natural(p), ctx),
        transition=lambda key, x, p, ctx: _step(key, x, _natural(p)),
        log_observation=lambda y, x, p, ctx: RICKER.log_observation(y, x, _natural(p), ctx),
        sample_observation=lambda key, x, p, ctx: RICKER.sample_observation(key, x, _natural(p), ctx),
    )
    prior = {name: pf.random.Uniform(*own) for name, own in bounds.items()}
    truth, scores = TRUTH | {name: np.log(TRUTH[name]) for name in ("sigma", "phi")}, []
    for number in range(_SERIES):
        ys, key = series(number), jax.random.key(100 + number)
        options = {"prior": prior, "min_ess": 200, "kind": pf.Synthetic(woods_probes(ys))}
        draws = pf.posterior(key, model, {}, ys, 500, **options).samples
        scores.append([(draws[name].mean() - truth[name]) / draws[name].std() for name in TRUTH])
    for name, own in zip(TRUTH, np.transpose(scores), strict=True):
        yield at_least(f"{name}: series within 2 posterior SDs", 8, np.sum(np.abs(own) < 2))
        yield reported(f"{name}: root mean square error, in posterior SDs", np.mean(own**2) ** 0.5)


def _natural(params: Any) -> Any:
    return {"log_r": params["log_r"], "sigma": jnp.exp(params["sigma"]), "phi": jnp.exp(params["phi"])}


def ricker_probes() -> Iterator[Outcome]:
    """The test keeps its level on the model's own series, and rejects those of two other models."""

    def p_values(source: pf.Model, params: Any, count: int) -> np.ndarray:
        keys = ((jax.random.key(1000 + number), series(number, source)) for number in range(count))
        return np.array([pf.probe(key, RICKER, params, ys, probes=_FIXED).p_value for key, ys in keys])

    right = p_values(RICKER, TRUTH, 400)
    yield within(
        "right model: share rejected at 5%", 0.05, np.mean(right <= 0.05), 4.5 * (0.0475 / 400) ** 0.5
    )
    yield at_most("right model: distance from uniform", 0.1, stats.kstest(right, "uniform").statistic)
    cycles = p_values(RICKER, TRUTH | {"log_r": 2.5, "phi": 15.2}, 50)
    yield at_least("cycles in place of chaos, same mean: share rejected", 0.9, np.mean(cycles <= 0.05))
    noisy = p_values(_ricker(lambda mean: pf.random.NegativeBinomial(mean, 2.0)), TRUTH, 50)
    yield at_least("overdispersed counts taken for Poisson: share rejected", 0.8, np.mean(noisy <= 0.05))
