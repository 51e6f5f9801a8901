"""The models of the quasi-random benchmarks, written as a user would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, t

import jaxpf as pf
from benchmarks import problems
from benchmarks.libraries.with_jaxpf import model_params_data
from validation.epidemics import CONSETT_PARAMS, consett_model_and_data


class Setting(NamedTuple):
    model: pf.Model
    params: Any
    data: Any


def _simulated(model: pf.Model, params: Any) -> Setting:
    return with_series(Setting(model, params, None), 1)


def with_series(setting: Setting, number: int) -> Setting:
    """The setting with another simulated series."""
    simulated = pf.simulate(jax.random.key(number), setting.model, setting.params, problems.NUM_STEPS)
    return setting._replace(data=np.asarray(simulated.observations))


def _seen_in_noise(initial: Callable, transition: Callable, mean: Callable = lambda x: x) -> pf.Model:
    return pf.Model(
        initial=initial,
        transition=transition,
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, mean(x)),
        sample_observation=lambda key, x, params, ctx: mean(x) + jax.random.normal(key, mean(x).shape),
    )


def kitagawa() -> Setting:
    def grow(key: jax.Array, x: jax.Array, params: Any, ctx: pf.Context) -> jax.Array:
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * ctx.t)
        return mean + params["sigma"] * jax.random.normal(key)

    model = _seen_in_noise(
        lambda key, params, ctx: 5**0.5 * jax.random.normal(key), grow, lambda x: x**2 / 20
    )
    return _simulated(model, {"sigma": 10**0.5})


def linear(size: int, seen: int) -> Setting:
    """The matrix of Guarniero, Johansen and Lee (2017), with so many entries observed."""
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    model = _seen_in_noise(
        lambda key, params, ctx: jax.random.normal(key, (size,)),
        lambda key, x, params, ctx: params["alpha"] ** (lags + 1.0) @ x + jax.random.normal(key, (size,)),
        lambda x: x[:seen],
    )
    return _simulated(model, {"alpha": 0.42})


def chain() -> Setting:
    def switch(key: jax.Array, x: jax.Array, params: Any, ctx: pf.Context) -> jax.Array:
        chances = jnp.where(jnp.arange(3) == x, params["stay"], (1 - params["stay"]) / 2)
        return jax.random.categorical(key, jnp.log(chances)).astype(x.dtype)

    return _simulated(_seen_in_noise(lambda *_: jnp.int32(0), switch, lambda x: 1.5 * x), {"stay": 0.9})


def heavy_tails() -> Setting:
    model = pf.Model(
        initial=lambda key, params, ctx: jnp.zeros(()),
        transition=lambda key, x, params, ctx: params["phi"] * x + 0.3 * jax.random.cauchy(key),
        log_observation=lambda y, x, params, ctx: t.logpdf(y, 2, x),
        sample_observation=lambda key, x, params, ctx: x + jax.random.t(key, 2),
    )
    return _simulated(model, {"phi": 0.6})


def outlier() -> Setting:
    model, params, ys = model_params_data("ar1")
    return Setting(model, params, np.where(np.arange(len(ys)) == 50, 15.0, ys))


def consett() -> Setting:
    model, data = consett_model_and_data()
    return Setting(model, CONSETT_PARAMS, data)


SETTINGS: dict[str, Callable[[], Setting]] = {
    "AR(1)": lambda: Setting(*model_params_data("ar1")),
    "volatility": lambda: Setting(*model_params_data("volatility")),
    "Kitagawa": kitagawa,
    "linear, 2 entries": lambda: linear(2, 2),
    "Consett": consett,
    "linear, 4 entries": lambda: linear(4, 4),
    "tracking": lambda: Setting(*model_params_data("tracking")),
    "linear, 20 entries": lambda: linear(20, 3),
    "three-state chain": chain,
    "heavy tails": heavy_tails,
    "gross outlier": outlier,
    "Dacca": lambda: Setting(*model_params_data("dacca")),
    "London": lambda: Setting(*model_params_data("london")),
}
