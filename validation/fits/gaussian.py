"""Linear Gaussian cases, each awkward in one way: uneven times, extreme units or many parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxpf as pf
from validation.fits.autoregression import ar1_path, noisy_var1
from validation.fits.case import Case
from validation.fits.recursions import complete_kalman, stationary_kalman, uneven_kalman, var1_kalman


def ornstein_uhlenbeck() -> Case:
    """dx = rate (mean - x) dt + sigma dW, seen in noise at uneven times, with 15% of the values missing."""
    truth = {"rate": 0.3, "mean": 5.0, "sigma": 1.0, "tau": 0.6}
    rng = np.random.default_rng(11)
    gaps = rng.exponential(1.0, 200) + 0.05
    spread = truth["sigma"] / np.sqrt(2 * truth["rate"])
    deviation = spread * rng.normal()
    ys = np.empty(len(gaps))
    for index, decay in enumerate(np.exp(-truth["rate"] * gaps)):
        deviation = decay * deviation + spread * np.sqrt(1 - decay**2) * rng.normal()
        ys[index] = truth["mean"] + deviation + truth["tau"] * rng.normal()
    ys[rng.choice(len(ys), 30, replace=False)] = np.nan

    def initial(key: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return params["mean"] + params["sigma"] / jnp.sqrt(2 * params["rate"]) * jax.random.normal(key)

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        decay = jnp.exp(-params["rate"] * ctx.dt)
        sd = params["sigma"] * jnp.sqrt((1 - decay**2) / (2 * params["rate"]))
        return params["mean"] + decay * (x - params["mean"]) + sd * jax.random.normal(key)

    def log_likelihood(params: dict) -> float:
        decays = np.exp(-params["rate"] * gaps)
        stationary_variance = params["sigma"] ** 2 / (2 * params["rate"])
        return uneven_kalman(ys, params["mean"], decays, stationary_variance, params["tau"] ** 2)

    model = pf.Model(
        initial=initial,
        transition=transition,
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, params["tau"]),
        constraints=dict.fromkeys(("rate", "sigma", "tau"), pf.positive),
    )
    starts = [
        {"rate": 0.5, "mean": 4.5, "sigma": 0.8, "tau": 1.0},
        {"rate": 3.0, "mean": 0.0, "sigma": 4.0, "tau": 0.2},
        {"rate": 0.03, "mean": 10.0, "sigma": 0.3, "tau": 3.0},
    ]
    return Case(model, starts, pf.Series(ys, np.cumsum(gaps), t0=0.0), log_likelihood, truth)


def large_units() -> Case:
    """A local level with drift that moves by millions, so that its variances are near 1e12."""
    truth = {"drift": 5e5, "level_variance": 1e12, "observation_variance": 4e12}
    first_mean = 5e7
    first_sd = 3e6
    length = 150
    rng = np.random.default_rng(12)
    steps = rng.normal(truth["drift"], np.sqrt(truth["level_variance"]), length)
    levels = rng.normal(first_mean, first_sd) + np.cumsum(steps)
    ys = rng.normal(levels, np.sqrt(truth["observation_variance"]))

    def log_likelihood(params: dict) -> float:
        detrended = ys - params["drift"] * np.arange(1, length + 1)
        step = params["level_variance"]
        return complete_kalman(detrended, 1, step, params["observation_variance"], first_mean, first_sd**2)

    model = pf.Model.from_distributions(
        initial=lambda params, ctx: pf.random.Normal(first_mean, first_sd),
        transition=lambda x, params, ctx: pf.random.Normal(
            x + params["drift"], jnp.sqrt(params["level_variance"])
        ),
        observation=lambda x, params, ctx: pf.random.Normal(x, jnp.sqrt(params["observation_variance"])),
        constraints={"level_variance": pf.positive, "observation_variance": pf.positive},
    )
    starts = [
        {"drift": 4e5, "level_variance": 2e12, "observation_variance": 2e12},
        {"drift": 0.0, "level_variance": 1e13, "observation_variance": 4e11},
        {"drift": -2e5, "level_variance": 2e11, "observation_variance": 4e13},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def small_units() -> Case:
    """An AR(1) in noise, measured in millionths. A mean started at 0 gives no hint of that scale."""
    truth = {"mean": 3e-6, "phi": 0.8, "sigma": 1e-6, "tau": 1e-6}
    rng = np.random.default_rng(13)
    path = ar1_path(rng, truth["phi"], truth["sigma"], 200)
    ys = rng.normal(truth["mean"] + path, truth["tau"])

    def initial(key: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return params["mean"] + params["sigma"] / jnp.sqrt(1 - params["phi"] ** 2) * jax.random.normal(key)

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return (
            params["mean"] + params["phi"] * (x - params["mean"]) + params["sigma"] * jax.random.normal(key)
        )

    def log_likelihood(params: dict) -> float:
        return stationary_kalman(ys - params["mean"], params["phi"], params["sigma"], params["tau"])

    model = pf.Model(
        initial=initial,
        transition=transition,
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, params["tau"]),
        constraints={"phi": pf.interval(-1, 1), "sigma": pf.positive, "tau": pf.positive},
    )
    starts = [
        {"mean": 0.0, "phi": 0.5, "sigma": 1.5e-6, "tau": 1.5e-6},
        {"mean": 0.0, "phi": 0.0, "sigma": 1e-5, "tau": 3e-7},
        {"mean": -2e-6, "phi": 0.98, "sigma": 2e-7, "tau": 5e-6},
    ]
    return Case(model, starts, ys, log_likelihood, truth)


def fifteen_parameters() -> Case:
    """A VAR(1) in three dimensions, with a mean and a step size for each, in noise of known size."""
    truth = {
        "A": np.array([[0.7, 0.2, -0.1], [-0.2, 0.6, 0.2], [0.1, -0.3, 0.5]]),
        "mean": np.array([2.0, -1.0, 4.0]),
        "sigma": np.array([1.0, 0.8, 1.2]),
    }
    tau = 1.0
    ys = truth["mean"] + noisy_var1(np.random.default_rng(14), truth["A"], truth["sigma"], tau, 200)

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        expected = params["mean"] + params["A"] @ (x - params["mean"])
        return expected + params["sigma"] * jax.random.normal(key, (3,))

    def log_likelihood(params: dict) -> float:
        return var1_kalman(ys - params["mean"], params["A"], params["sigma"], tau)

    model = pf.Model(
        initial=lambda key, params, ctx: params["mean"],
        transition=transition,
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, tau),
        constraints={"sigma": pf.positive},
    )
    starts = [
        {"A": 0.5 * np.eye(3), "mean": ys.mean(axis=0), "sigma": np.ones(3)},
        {"A": np.zeros((3, 3)), "mean": np.zeros(3), "sigma": np.array([4.0, 0.25, 4.0])},
        {"A": np.diag([-0.3, 0.95, -0.3]), "mean": np.ones(3), "sigma": np.array([0.3, 3.0, 0.4])},
    ]
    return Case(model, starts, ys, log_likelihood, truth)
