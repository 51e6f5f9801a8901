"""The hidden autoregressions that several cases share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf


def ar1_model(log_observation: Callable[..., jax.Array], **constraints: Any) -> pf.Model:
    """x' ~ N(phi x, sigma^2) from a stationary start, seen through ``log_observation``."""

    def initial(key: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return params["sigma"] / jnp.sqrt(1 - params["phi"] ** 2) * jax.random.normal(key)

    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return params["phi"] * x + params["sigma"] * jax.random.normal(key)

    return pf.Model(
        initial=initial,
        transition=transition,
        log_observation=log_observation,
        constraints={"phi": pf.interval(-1, 1), "sigma": pf.positive, **constraints},
    )


def ar1_path(rng: np.random.Generator, phi: float, sigma: float, length: int) -> np.ndarray:
    """The states of `ar1_model`."""
    x = sigma / np.sqrt(1 - phi**2) * rng.normal()
    path = np.empty(length)
    for index in range(length):
        x = phi * x + sigma * rng.normal()
        path[index] = x
    return path


def noisy_var1(
    rng: np.random.Generator, matrix: np.ndarray, sigma: float | np.ndarray, tau: float, length: int
) -> np.ndarray:
    """Observations y ~ N(x, tau^2 I) of x' ~ N(matrix x, diag(sigma^2)), from x = 0."""
    x = np.zeros(len(matrix))
    ys = np.empty((length, x.size))
    for index in range(length):
        x = matrix @ x + sigma * rng.normal(size=x.size)
        ys[index] = x + tau * rng.normal(size=x.size)
    return ys
