"""Cases that need the forward algorithm: a long series, integer states and heavy tails."""

import jax
import numpy as np
from jax.scipy.stats import t as student
from scipy import stats

import jaxpf as pf
from validation.fits.autoregression import ar1_model, ar1_path
from validation.fits.case import Case
from validation.fits.recursions import ar1_forward, forward


def long_volatility() -> Case:
    """Stochastic volatility, over eight years of daily returns."""
    truth = {"phi": 0.96, "sigma": 0.2, "beta": 0.7}
    rng = np.random.default_rng(15)
    path = ar1_path(rng, truth["phi"], truth["sigma"], 2000)
    ys = rng.normal(0, truth["beta"] * np.exp(path / 2))

    def log_likelihood(params: dict) -> float:
        def log_densities(grid: np.ndarray) -> np.ndarray:
            variances = params["beta"] ** 2 * np.exp(grid)
            return -(np.log(2 * np.pi * variances) + ys[:, None] ** 2 / variances) / 2

        return ar1_forward(params["phi"], params["sigma"], log_densities)

    starts = [
        {"phi": 0.9, "sigma": 0.3, "beta": 0.8},
        {"phi": 0.0, "sigma": 1.0, "beta": 0.2},
        {"phi": 0.6, "sigma": 0.05, "beta": 3.0},
    ]
    return Case(pf.models.stochastic_volatility(), starts, ys, log_likelihood, truth)


def immigration_death() -> Case:
    """A count with binomial survival and Poisson arrivals, of which a binomial share is reported.

    Its stationary law, where it starts, is Poisson with mean arrivals / (1 - survival).
    """
    truth = {"arrivals": 4.0, "survival": 0.8, "reporting": 0.6}

    def stationary_mean(params: dict) -> float:
        return params["arrivals"] / (1 - params["survival"])

    rng = np.random.default_rng(16)
    count = rng.poisson(stationary_mean(truth))
    ys = np.empty(300)
    for index in range(len(ys)):
        count = rng.binomial(count, truth["survival"]) + rng.poisson(truth["arrivals"])
        ys[index] = rng.binomial(count, truth["reporting"])

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        survival_key, arrival_key = jax.random.split(key)
        survivors = pf.random.binomial(survival_key, x, params["survival"])
        return survivors + pf.random.poisson(arrival_key, params["arrivals"])

    def log_likelihood(params: dict) -> float:
        mean = stationary_mean(params)
        if not 0 < mean < np.inf:
            return np.nan
        # Room for the stationary law, and for the unreported on top of the largest report.
        counts = np.arange(int(ys.max() + mean + 8 * np.sqrt(mean)) + 1)
        surviving = stats.binom.pmf(counts, counts[:, None], params["survival"])
        arriving = stats.poisson.pmf(counts - counts[:, None], params["arrivals"])
        log_densities = stats.binom.logpmf(ys[:, None], counts, params["reporting"])
        return forward(stats.poisson.pmf(counts, mean), surviving @ arriving, log_densities)

    model = pf.Model(
        initial=lambda key, params, ctx: pf.random.poisson(key, stationary_mean(params)),
        transition=transition,
        log_observation=lambda y, x, params, ctx: pf.random.Binomial(x, params["reporting"]).log_prob(y),
        constraints={"arrivals": pf.positive, "survival": pf.unit_interval, "reporting": pf.unit_interval},
    )
    # Each keeps the count high enough that some particle can cover the largest report.
    starts = [
        {"arrivals": 7.0, "survival": 0.7, "reporting": 0.5},
        {"arrivals": 20.0, "survival": 0.2, "reporting": 0.85},
        {"arrivals": 1.2, "survival": 0.97, "reporting": 0.15},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def student_ar1() -> Case:
    """An AR(1) in Student t noise, whose degrees of freedom are fitted too."""
    truth = {"phi": 0.9, "sigma": 0.4, "tau": 0.7, "degrees": 4.0}
    length = 300
    rng = np.random.default_rng(17)
    path = ar1_path(rng, truth["phi"], truth["sigma"], length)
    ys = path + truth["tau"] * rng.standard_t(truth["degrees"], length)

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return student.logpdf(y, params["degrees"], x, params["tau"])

    def log_likelihood(params: dict) -> float:
        def log_densities(grid: np.ndarray) -> np.ndarray:
            return stats.t.logpdf(ys[:, None], params["degrees"], grid, params["tau"])

        return ar1_forward(params["phi"], params["sigma"], log_densities)

    model = ar1_model(log_observation, tau=pf.positive, degrees=pf.positive)
    starts = [
        {"phi": 0.7, "sigma": 0.6, "tau": 0.6, "degrees": 6.0},
        {"phi": 0.0, "sigma": 2.0, "tau": 0.2, "degrees": 30.0},
        {"phi": 0.3, "sigma": 0.1, "tau": 3.0, "degrees": 1.2},
    ]
    return Case(model, starts, ys, log_likelihood, truth)
