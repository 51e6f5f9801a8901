"""Four models that were written without sight of the search, as a blind test of it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import linalg, special, stats

import jaxpf as pf
from validation.fits.autoregression import ar1_model, ar1_path
from validation.fits.case import Case
from validation.fits.recursions import ar1_forward, forward


def theta_logistic() -> Case:
    """Counts of a population that grows from a release of 10. Its r and theta lie on a curved ridge."""
    truth = {"r": 0.25, "K": 300.0, "theta": 1.5, "sigma": 0.1}
    released = 10.0
    rng = np.random.default_rng(21)

    def expected_log(size: float | np.ndarray, params: dict) -> np.ndarray:
        return np.log(size) + params["r"] * (1 - (size / params["K"]) ** params["theta"])

    size = released
    ys = np.empty(80)
    for index in range(len(ys)):
        size = np.exp(expected_log(size, truth) + truth["sigma"] * rng.normal())
        ys[index] = rng.poisson(size)

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        growth = params["r"] * (1 - (x / params["K"]) ** params["theta"])
        return x * jnp.exp(growth + params["sigma"] * jax.random.normal(key))

    grid, width = np.linspace(np.log(2), np.log(1000), 400, retstep=True)
    log_densities = stats.poisson.logpmf(ys[:, None], np.exp(grid))

    def log_likelihood(params: dict) -> float:
        def masses_after(size: float | np.ndarray) -> np.ndarray:
            return stats.norm.pdf(grid, expected_log(size, params), params["sigma"]) * width

        return forward(masses_after(released), masses_after(np.exp(grid)[:, None]), log_densities)

    model = pf.Model(
        initial=lambda key, params, ctx: jnp.array(released),
        transition=transition,
        log_observation=lambda y, x, params, ctx: pf.random.Poisson(x).log_prob(y),
        constraints=dict.fromkeys(truth, pf.positive),
    )
    starts = [
        {"r": 0.3, "K": 250.0, "theta": 1.0, "sigma": 0.15},
        {"r": 1.0, "K": 100.0, "theta": 0.5, "sigma": 0.5},
        {"r": 0.05, "K": 1000.0, "theta": 4.0, "sigma": 0.05},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def poisson_hmm() -> Case:
    """Counts in a calm and a busy regime, with a transition matrix and a vector of rates."""
    truth = {"P": np.array([[0.92, 0.08], [0.2, 0.8]]), "rates": np.array([3.0, 9.0])}
    rng = np.random.default_rng(22)
    regime = 0
    ys = np.empty(140)
    for index in range(len(ys)):
        regime = rng.choice(2, p=truth["P"][regime])
        ys[index] = rng.poisson(truth["rates"][regime])

    def log_likelihood(params: dict) -> float:
        matrix = np.asarray(params["P"], np.float64)
        sums = matrix.sum(axis=1)
        chances = matrix / sums[:, None]
        # Zero on the simplex. `exact_fit` moves every entry, and needs a fall in every direction.
        penalty = np.sum((sums - 1) ** 2) / (2 * 0.002**2)
        log_densities = stats.poisson.logpmf(ys[:, None], params["rates"])
        return forward(chances.mean(axis=0), chances, log_densities) - float(penalty)

    model = pf.Model(
        initial=lambda key, params, ctx: jax.random.randint(key, (), 0, 2),
        transition=lambda key, x, params, ctx: jax.random.categorical(key, jnp.log(params["P"][x])),
        log_observation=lambda y, x, params, ctx: pf.random.Poisson(params["rates"][x]).log_prob(y),
        constraints={"P": pf.simplex, "rates": pf.positive},
    )
    # Each puts the calm regime first. Swapping the labels gives an equal maximum.
    starts = [
        {"P": np.array([[0.9, 0.1], [0.1, 0.9]]), "rates": np.array([2.5, 7.0])},
        {"P": np.full((2, 2), 0.5), "rates": np.array([1.0, 2.0])},
        {"P": np.array([[0.6, 0.4], [0.02, 0.98]]), "rates": np.array([5.0, 20.0])},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def stochastic_cycle() -> Case:
    """A damped rotation about a level, with one entry seen in noise. The scales are unconstrained logs."""
    truth = {"damping": 0.9, "period": 11.0, "level": 50.0, "log_sigma": 0.7, "log_tau": 0.9}
    rng = np.random.default_rng(23)

    def rotation(params: dict) -> np.ndarray:
        cos, sin = np.cos(2 * np.pi / params["period"]), np.sin(2 * np.pi / params["period"])
        return params["damping"] * np.array([[cos, sin], [-sin, cos]])

    x = np.exp(truth["log_sigma"]) / np.sqrt(1 - truth["damping"] ** 2) * rng.normal(size=2)
    ys = np.empty(120)
    for index in range(len(ys)):
        x = rotation(truth) @ x + np.exp(truth["log_sigma"]) * rng.normal(size=2)
        ys[index] = truth["level"] + x[0] + np.exp(truth["log_tau"]) * rng.normal()

    def initial(key: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        spread = jnp.exp(params["log_sigma"]) / jnp.sqrt(1 - params["damping"] ** 2)
        return spread * jax.random.normal(key, (2,))

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        angle = 2 * jnp.pi / params["period"]
        turned = jnp.cos(angle) * x + jnp.sin(angle) * jnp.array([x[1], -x[0]])
        return params["damping"] * turned + jnp.exp(params["log_sigma"]) * jax.random.normal(key, (2,))

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return norm.logpdf(y, params["level"] + x[0], jnp.exp(params["log_tau"]))

    def log_likelihood(params: dict) -> float:
        """The series is stationary and Gaussian, with a known covariance at each lag."""
        damping, lags = np.float64(params["damping"]), np.arange(len(ys))
        if not abs(damping) < 1:
            return -np.inf
        variance = np.exp(2 * params["log_sigma"]) / (1 - damping**2)
        by_lag = variance * damping**lags * np.cos(2 * np.pi * lags / params["period"])
        by_lag[0] += np.exp(2 * params["log_tau"])
        covariance = linalg.toeplitz(by_lag)
        errors = ys - params["level"]
        distance = errors @ np.linalg.solve(covariance, errors)
        return -float(np.linalg.slogdet(2 * np.pi * covariance).logabsdet + distance) / 2

    model = pf.Model(
        initial=initial,
        transition=transition,
        log_observation=log_observation,
        constraints={"damping": pf.unit_interval, "period": pf.interval(2, 60)},
    )
    starts = [
        {"damping": 0.8, "period": 10.0, "level": 49.0, "log_sigma": 1.0, "log_tau": 1.0},
        {"damping": 0.6, "period": 20.0, "level": 45.0, "log_sigma": 0.0, "log_tau": 1.5},
        {"damping": 0.7, "period": 7.0, "level": 55.0, "log_sigma": 0.0, "log_tau": 0.0},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def seasonal_binomial() -> Case:
    """Positives among 40 tests a month, on an AR(1) and a yearly wave, with six months missing."""
    truth = {"phi": 0.75, "sigma": 0.35, "baseline": -1.8, "amplitude": 0.9, "peak": 2.0}
    tests = 40
    months = np.arange(1, 133)
    rng = np.random.default_rng(24)

    def effects(params: dict) -> np.ndarray:
        return params["baseline"] + params["amplitude"] * np.cos(2 * np.pi * (months - params["peak"]) / 12)

    path = ar1_path(rng, truth["phi"], truth["sigma"], len(months))
    ys = rng.binomial(tests, special.expit(effects(truth) + path)).astype(float)
    ys[70:76] = np.nan

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        wave = params["amplitude"] * jnp.cos(2 * jnp.pi * (ctx.phase(12) - params["peak"]) / 12)
        return pf.random.Binomial(tests, jax.nn.sigmoid(params["baseline"] + wave + x)).log_prob(y)

    def log_likelihood(params: dict) -> float:
        def log_densities(grid: np.ndarray) -> np.ndarray:
            terms = stats.binom.logpmf(ys[:, None], tests, special.expit(effects(params)[:, None] + grid))
            return np.where(np.isnan(ys)[:, None], 0, terms)

        return ar1_forward(params["phi"], params["sigma"], log_densities)

    # A peak twelve months away gives an equal maximum.
    starts = [
        {"phi": 0.5, "sigma": 0.5, "baseline": -1.5, "amplitude": 0.7, "peak": 1.0},
        {"phi": 0.0, "sigma": 1.0, "baseline": 0.0, "amplitude": 0.1, "peak": 6.0},
        {"phi": 0.95, "sigma": 0.05, "baseline": -3.0, "amplitude": 2.0, "peak": 0.0},
    ]
    return Case(ar1_model(log_observation, amplitude=pf.positive), starts, ys, log_likelihood, truth)
