"""The iterated auxiliary filter's variance, and the standard error from a single run."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxpf as pf
from validation import references
from validation.common import STERLING_PARAMS, Outcome, at_least, at_most, within, within_errors
from validation.data import sterling_returns

# Guarniero, Johansen and Lee (2017): the SD of Z-hat / Z by dimension, from 1,000 particles.
PUBLISHED = {5: 0.09, 10: 0.14, 20: 0.19, 40: 0.23, 80: 0.35}


def _repeated(run: Callable[[jax.Array], Any], count: int) -> Any:
    compiled = jax.jit(run)
    return jax.tree.map(
        lambda *values: np.array(values, float), *map(compiled, map(jax.random.key, range(count)))
    )


def _coupled(matrix: np.ndarray) -> pf.Model:
    size = len(matrix)
    return pf.Model(
        initial=lambda key, params, ctx: jnp.zeros(size),
        transition=lambda key, x, params, ctx: matrix @ x + jax.random.normal(key, (size,)),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
        sample_observation=lambda key, x, params, ctx: x + jax.random.normal(key, (size,)),
    )


def _twisted(model: pf.Model, params: Any, ys: Any, runs: int) -> np.ndarray:
    """Log-likelihoods from 1,000 particles, each after its own learning."""
    return _repeated(
        lambda key: pf.iterated_auxiliary_filter(key, model, params, ys, 1000).log_likelihood, runs
    )


def twisted_dimensions() -> Iterator[Outcome]:
    runs = 30
    for size, published in PUBLISHED.items():
        matrix = 0.42 ** (np.abs(np.subtract.outer(np.arange(size), np.arange(size))) + 1)
        model = _coupled(matrix)
        ys = pf.simulate(jax.random.key(size), model, {}, 100).observations
        ratios = np.exp(_twisted(model, {}, ys, runs) - references.vector_kalman(ys, matrix))
        spread = ratios.std(ddof=1)
        yield at_most(f"SD of Z-hat/Z in {size} dimensions", published, spread, spread / np.sqrt(2 * runs))
        yield within_errors("  its mean", 1, ratios.mean(), spread / np.sqrt(runs), cap=0.05)


def twisted_sterling() -> Iterator[Outcome]:
    ys, model, runs = sterling_returns(), pf.models.stochastic_volatility(), 100
    twisted = _twisted(model, STERLING_PARAMS, ys, runs)
    plain = _repeated(lambda key: pf.log_likelihood(key, model, STERLING_PARAMS, ys, 1000), runs)
    ratio = plain.var() / twisted.var()
    yield at_least("bootstrap variance over twisted, 1,000 particles", 20, ratio, ratio * np.sqrt(4 / runs))
    error = twisted.std(ddof=1) / np.sqrt(runs)
    estimate = np.log(np.exp(twisted + 918).mean()) - 918
    yield within_errors("log-likelihood", -918.7325, estimate, error, cap=0.05)


def _error_over_spread(label: str, problem: tuple[Any, ...], runs: int = 200, **options: Any) -> Outcome:
    def run(key: jax.Array) -> tuple[Any, Any]:
        result = pf.particle_filter(key, *problem, diagnostics=True, **options)
        return result.log_likelihood, result.log_likelihood_error

    values, errors = _repeated(run, runs)
    ratios = errors / values.std(ddof=1)
    low, high = np.quantile(ratios, [0.05, 0.95])
    label = f"median error over spread, {label} (90% of runs {low:.2f} to {high:.2f})"
    return within(label, 1, np.median(ratios), 0.3, 1 / np.sqrt(2 * runs))


def single_run_error() -> Iterator[Outcome]:
    ar1, params = pf.models.ar1(), {"phi": 0.6}
    ys = pf.simulate(jax.random.key(0), ar1, params, 100).observations
    yield _error_over_spread("AR(1), 100 particles", (ar1, params, ys, 100))
    yield _error_over_spread("AR(1), 10,000", (ar1, params, ys, 10_000))
    yield _error_over_spread(
        "AR(1), multinomial", (ar1, params, ys, 1000), resampling="multinomial", ess_threshold=1
    )
    yield _error_over_spread(
        "AR(1), fully adapted", (ar1, params, ys, 1000), proposal="optimal", lookahead="optimal"
    )
    yield _error_over_spread("AR(1), priorities", (ar1, params, ys, 1000), priority="sqrt")
    flow = pf.datasets.nile().values
    nile = pf.models.local_level(flow[0]), {"level_variance": 1469.1, "observation_variance": 15099}, flow[1:]
    yield _error_over_spread("Nile, 1,000", (*nile, 1000))
    sterling = pf.models.stochastic_volatility(), STERLING_PARAMS, sterling_returns()
    yield _error_over_spread("sterling, 1,000", (*sterling, 1000))
    yield _error_over_spread("sterling, 10,000", (*sterling, 10_000), runs=100)
    twisting = pf.iterated_auxiliary_filter(jax.random.key(0), *sterling, 1000).twisting
    yield _error_over_spread("sterling, twisted", (*sterling, 1000), proposal=twisting)
