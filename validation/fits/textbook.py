"""Six well-known models."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxpf as pf
from validation.fits.autoregression import ar1_model, ar1_path, noisy_var1
from validation.fits.case import Case
from validation.fits.recursions import ar1_forward, complete_kalman, forward, stationary_kalman, var1_kalman


def gompertz() -> Case:
    """pomp's Gompertz model of a population, which is linear and Gaussian in the logarithm."""
    truth = {"r": 0.1, "sigma": 0.1, "tau": 0.1, "K": 1.0}
    rng = np.random.default_rng(1)
    # With K = 1, the logarithm is centred.
    log_ys = noisy_var1(rng, np.exp([[-truth["r"]]]), truth["sigma"], truth["tau"], 100)[:, 0]

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        persistence = jnp.exp(-params["r"])
        noise = jnp.exp(params["sigma"] * jax.random.normal(key))
        return params["K"] ** (1 - persistence) * x**persistence * noise

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return norm.logpdf(jnp.log(y), jnp.log(x), params["tau"]) - jnp.log(y)

    def log_likelihood(params: dict) -> float:
        level = np.log(params["K"])
        persistence = np.exp(-params["r"])
        of_logs = complete_kalman(
            log_ys - level, persistence, params["sigma"] ** 2, params["tau"] ** 2, -level
        )
        return of_logs - float(log_ys.sum())

    model = pf.Model(
        initial=lambda key, params, ctx: jnp.ones(()),
        transition=transition,
        log_observation=log_observation,
        constraints=dict.fromkeys(truth, pf.positive),
    )
    starts = [
        {"r": 0.3, "sigma": 0.2, "tau": 0.2, "K": 1.5},
        {"r": 1.0, "sigma": 0.03, "tau": 0.5, "K": 3.0},
        {"r": 0.02, "sigma": 0.5, "tau": 0.03, "K": 0.3},
    ]
    return Case(model, starts, np.exp(log_ys), log_likelihood, truth)


def ricker() -> Case:
    """Wood's (2010) chaotic Ricker map, with Poisson counts. The state is the log of the population."""
    truth = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}
    first_size = 7.0
    rng = np.random.default_rng(3)
    size = first_size
    ys = np.empty(50)
    for index in range(len(ys)):
        size *= np.exp(truth["log_r"] - size + truth["sigma"] * rng.normal())
        ys[index] = rng.poisson(truth["phi"] * size)

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return params["log_r"] + x - jnp.exp(x) + params["sigma"] * jax.random.normal(key)

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return pf.random.Poisson(params["phi"] * jnp.exp(x)).log_prob(y)

    # The grid is even in log N + N, as the map is steep at large N.
    spacing = 0.08
    sizes = special.wrightomega(np.arange(-36, 42, spacing))
    widths = spacing / (1 + sizes)

    def log_likelihood(params: dict) -> float:
        def masses_after(size: float | np.ndarray) -> np.ndarray:
            shocks = (np.log(sizes) - (params["log_r"] + np.log(size) - size)) / params["sigma"]
            # By hand, as SciPy's density is slow on a million pairs.
            return np.exp(-(shocks**2) / 2) * (widths / (params["sigma"] * np.sqrt(2 * np.pi)))

        log_densities = stats.poisson.logpmf(ys[:, None], params["phi"] * sizes)
        return forward(masses_after(first_size), masses_after(sizes[:, None]), log_densities)

    model = pf.Model(
        initial=lambda key, params, ctx: jnp.log(first_size),
        transition=transition,
        log_observation=log_observation,
        constraints={"sigma": pf.positive, "phi": pf.positive},
    )
    starts = [
        {"log_r": 3.0, "sigma": 0.5, "phi": 7.0},
        {"log_r": 1.5, "sigma": 1.0, "phi": 30.0},
        {"log_r": 5.0, "sigma": 0.1, "phi": 3.0},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def poisson_regression() -> Case:
    """Counts on an AR(1) and two covariates, whose coefficients differ in size by a factor of 3,000."""
    truth = {"phi": 0.7, "sigma": 0.3, "b0": 0.5, "b1": 0.001, "b2": 3.0}
    length = 150
    rng = np.random.default_rng(5)
    large = rng.normal(1000, 400, length)
    small = rng.normal(0, 0.15, length)

    def effects(params: dict) -> np.ndarray:
        return params["b0"] + params["b1"] * large + params["b2"] * small

    path = ar1_path(rng, truth["phi"], truth["sigma"], length)
    ys = rng.poisson(np.exp(effects(truth) + path)).astype(float)

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        large_now = jnp.asarray(large)[ctx.index]
        small_now = jnp.asarray(small)[ctx.index]
        effect = params["b0"] + params["b1"] * large_now + params["b2"] * small_now
        return pf.random.Poisson(jnp.exp(effect + x)).log_prob(y)

    def log_likelihood(params: dict) -> float:
        def log_densities(grid: np.ndarray) -> np.ndarray:
            return stats.poisson.logpmf(ys[:, None], np.exp(effects(params)[:, None] + grid))

        return ar1_forward(params["phi"], params["sigma"], log_densities)

    starts = [
        {"phi": 0.5, "sigma": 0.5, "b0": 0.0, "b1": 0.0, "b2": 0.0},
        {"phi": -0.3, "sigma": 1.5, "b0": 2.0, "b1": -0.001, "b2": 0.0},
        {"phi": 0.95, "sigma": 0.05, "b0": 0.0, "b1": 0.0003, "b2": -1.0},
    ]
    return Case(ar1_model(log_observation), starts, ys, log_likelihood, truth)


def var1() -> Case:
    """A bivariate VAR(1) in noise, with its matrix as one parameter."""
    truth = {"A": np.array([[0.8, 0.2], [-0.3, 0.7]]), "sigma": 1.0, "tau": 0.8}
    ys = noisy_var1(np.random.default_rng(7), truth["A"], truth["sigma"], truth["tau"], 150)

    def log_likelihood(params: dict) -> float:
        return var1_kalman(ys, params["A"], params["sigma"], params["tau"])

    model = pf.Model(
        initial=lambda key, params, ctx: jnp.zeros(2),
        transition=lambda key, x, params, ctx: (
            params["A"] @ x + params["sigma"] * jax.random.normal(key, (2,))
        ),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, params["tau"]),
        constraints={"sigma": pf.positive, "tau": pf.positive},
    )
    starts = [
        {"A": 0.5 * np.eye(2), "sigma": 0.7, "tau": 1.2},
        {"A": np.zeros((2, 2)), "sigma": 4.0, "tau": 0.25},
        {"A": np.array([[0.2, -0.3], [0.3, -0.2]]), "sigma": 0.3, "tau": 3.0},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def switching() -> Case:
    """Two regimes with their own means, kept with chances p00 and p11."""
    truth = {"p00": 0.95, "p11": 0.85, "mu0": 1.0, "mu1": -1.0, "tau": 0.8}
    rng = np.random.default_rng(8)
    in_second = False
    ys = np.empty(200)
    for index in range(len(ys)):
        in_second = rng.random() < (truth["p11"] if in_second else 1 - truth["p00"])
        ys[index] = truth["mu1" if in_second else "mu0"] + truth["tau"] * rng.normal()

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return jax.random.bernoulli(key, jnp.where(x, params["p11"], 1 - params["p00"]))

    def log_observation(y: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return norm.logpdf(y, jnp.where(x, params["mu1"], params["mu0"]), params["tau"])

    def log_likelihood(params: dict) -> float:
        chances = np.array([[params["p00"], 1 - params["p00"]], [1 - params["p11"], params["p11"]]])
        log_densities = stats.norm.logpdf(ys[:, None], [params["mu0"], params["mu1"]], params["tau"])
        return forward(chances[0], chances, log_densities)

    model = pf.Model(
        initial=lambda key, params, ctx: jnp.array(False),
        transition=transition,
        log_observation=log_observation,
        constraints={"p00": pf.unit_interval, "p11": pf.unit_interval, "tau": pf.positive},
    )
    # Each keeps mu0 above mu1, or the labels would switch.
    starts = [
        {"p00": 0.8, "p11": 0.8, "mu0": 0.5, "mu1": -0.5, "tau": 1.0},
        {"p00": 0.5, "p11": 0.5, "mu0": 3.0, "mu1": 0.0, "tau": 0.25},
        {"p00": 0.4, "p11": 0.97, "mu0": 0.2, "mu1": -3.0, "tau": 3.0},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def sharp_ar1() -> Case:
    """An AR(1) seen through little noise, of known size, so that few particles survive a step."""
    truth = {"phi": 0.8, "sigma": 1.0}
    tau = 0.1
    rng = np.random.default_rng(9)
    ys = ar1_path(rng, truth["phi"], truth["sigma"], 100) + tau * rng.normal(size=100)

    def log_likelihood(params: dict) -> float:
        return stationary_kalman(ys, params["phi"], params["sigma"], tau)

    model = ar1_model(lambda y, x, params, ctx: norm.logpdf(y, x, tau))
    starts = [{"phi": 0.5, "sigma": 0.6}, {"phi": -0.5, "sigma": 5.0}, {"phi": 0.0, "sigma": 0.3}]
    return Case(model, starts, ys, log_likelihood, truth)
