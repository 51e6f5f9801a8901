"""Stochastic volatility."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxpf.base.records import PyTree
from jaxpf.statespace.constraints import interval, positive
from jaxpf.statespace.model import Context, Model


@functools.cache
def stochastic_volatility() -> Model:
    """The stochastic volatility model: returns y ~ N(0, beta^2 exp(h)), where h' ~ N(phi h, sigma^2).

    The state h is the log of the variance, relative to beta^2, and starts at N(0, sigma^2 / (1 - phi^2)).
    The returns have mean 0, so centre the data first.

    Parameters of the model:
        phi: The persistence of the log variance, in (-1, 1).
        sigma: The standard deviation of its steps.
        beta: The standard deviation of a return when h is 0.

    Returns:
        A `Model` with a scalar state, and every sampler and density.

    References:
        Kim, Shephard and Chib (1998). Stochastic volatility: likelihood inference and comparison with
            ARCH models. Review of Economic Studies 65.

    >>> stochastic_volatility().constraints["phi"]
    interval(-1, 1)
    """
    return Model(
        initial=lambda key, params, ctx: _stationary_sd(params) * jax.random.normal(key),
        transition=lambda key, h, params, ctx: params["phi"] * h + params["sigma"] * jax.random.normal(key),
        log_observation=_log_observation,
        sample_observation=lambda key, h, params, ctx: (
            params["beta"] * jnp.exp(h / 2) * jax.random.normal(key)
        ),
        log_transition=lambda h_next, h, params, ctx: norm.logpdf(h_next, params["phi"] * h, params["sigma"]),
        log_initial=lambda h, params, ctx: norm.logpdf(h, 0, _stationary_sd(params)),
        constraints={"phi": interval(-1, 1), "sigma": positive, "beta": positive},
    )


def _stationary_sd(params: PyTree) -> Array:
    return params["sigma"] / jnp.sqrt((1 - params["phi"]) * (1 + params["phi"]))


def _log_observation(y: Array, h: Array, params: PyTree, ctx: Context) -> Array:
    standardised_square = (y / params["beta"]) ** 2 * jnp.exp(-h)
    return -0.5 * (standardised_square + h + math.log(2 * math.pi)) - jnp.log(params["beta"])
