"""Transitions that take one step of a differential equation."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.records import PyTree, structure
from jaxpf.statespace.model import Context

Field = Callable[[PyTree, PyTree, Context], PyTree]
Transition = Callable[[Array, PyTree, PyTree, Context], PyTree]


def euler_maruyama(drift: Field, diffusion: Field) -> Transition:
    """The transition for dx = drift dt + diffusion dW. Give the model a ``max_dt``.

    Both functions take ``(x, params, ctx)`` and return a pytree like ``x``. Each entry has
    noise of its own, unless a vector's diffusion is a matrix, with a column for each noise.

    >>> transition = euler_maruyama(lambda x, params, ctx: -x, lambda x, params, ctx: params["sd"])
    """

    def transition(key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        def step(key: Array, value: Array, slope: Array, scale: Array) -> Array:
            if jnp.ndim(value) == 1 and jnp.ndim(scale) == 2:
                noise = jnp.matmul(scale, jax.random.normal(key, scale.shape[1:]), precision="highest")
            else:
                noise = scale * jax.random.normal(key, jnp.shape(value))
            return value + slope * ctx.dt + jnp.sqrt(ctx.dt) * noise

        keys = structure(x).unflatten(jax.random.split(key, structure(x).num_leaves))
        return jax.tree.map(step, keys, x, drift(x, params, ctx), diffusion(x, params, ctx))

    return transition


def runge_kutta(derivative: Field) -> Transition:
    """The transition for dx/dt = derivative(x, params, ctx), by the classical fourth-order step.

    ``ctx.t`` moves through the step; covariates keep their values from its start.
    """

    def transition(key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        return jax.tree.map(jnp.add, x, runge_kutta_change(derivative, x, params, ctx))

    return transition


def runge_kutta_change(derivative: Field, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
    """What one step adds to ``x``."""
    slopes = [derivative(x, params, ctx)]
    for lapse in (ctx.dt / 2, ctx.dt / 2, ctx.dt):
        ahead = jax.tree.map(functools.partial(_moved, lapse), x, slopes[-1])
        slopes.append(derivative(ahead, params, _later(ctx, lapse)))
    return jax.tree.map(lambda a, b, c, d: ctx.dt / 6 * (a + 2 * (b + c) + d), *slopes)


def _moved(lapse: Array, value: Array, slope: Array) -> Array:
    return value + lapse * slope


def _later(ctx: Context, lapse: Array) -> Context:
    extra = ctx.t_remainder + lapse
    t = ctx.t + extra
    return dataclasses.replace(ctx, t=t, t_remainder=extra - (t - ctx.t))
