"""Transitions that take one step of a differential equation."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxpf.base.records import PyTree, structure
from jaxpf.statespace.model import Context

Field = Callable[[PyTree, PyTree, Context], PyTree]
Transition = Callable[[Array, PyTree, PyTree, Context], PyTree]

# A tag that starts with this says why a transition may give NaN.
FAILURE = "jaxpf.failure: "
# An instability soon outgrows this share of the state, and rounding at an equilibrium never does.
_LARGE_SWING = 0.3


def euler_maruyama(drift: Field, diffusion: Field) -> Transition:
    """Make the transition for the stochastic differential equation dx = drift dt + diffusion dW.

    A step is x' = x + drift dt + diffusion sqrt(dt) Z, where Z is standard normal. Its error shrinks with
    dt, so give the model a ``max_dt``.

    Args:
        drift: ``(x, params, ctx)`` to a pytree like ``x``.
        diffusion: A function like ``drift``. Each entry has noise of its own, unless a vector's diffusion is
            a matrix, with a column for each noise.

    Returns:
        A function for `Model`'s ``transition``.

    References:
        Kloeden and Platen (1992). Numerical Solution of Stochastic Differential Equations. Springer.

    >>> transition = euler_maruyama(lambda x, params, ctx: -x, lambda x, params, ctx: params["sd"])
    """

    def transition(key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        def step(key: Array, value: Array, rate: Array, scale: Array) -> Array:
            if jnp.ndim(value) == 1 and jnp.ndim(scale) == 2:
                noise = jnp.matmul(scale, jax.random.normal(key, scale.shape[1:]), precision="highest")
            else:
                noise = scale * jax.random.normal(key, jnp.shape(value))
            return value + rate * ctx.dt + jnp.sqrt(ctx.dt) * noise

        keys = structure(x).unflatten(jax.random.split(key, structure(x).num_leaves))
        return jax.tree.map(step, keys, x, drift(x, params, ctx), diffusion(x, params, ctx))

    return transition


def runge_kutta(derivative: Field) -> Transition:
    """Make the transition for the differential equation dx/dt = f(x), by the classical Runge-Kutta step.

    A step is x' = x + (k1 + 2 k2 + 2 k3 + k4) dt / 6, where k1 = f(x), k2 = f(x + k1 dt / 2),
    k3 = f(x + k2 dt / 2) and k4 = f(x + k3 dt). Its error over a fixed time is of order dt^4. ``ctx.t``
    moves through the step; covariates keep their values from its start. A step that is too long to be stable
    gives NaN, and so an error that names ``max_dt``.

    Args:
        derivative: f, from ``(x, params, ctx)`` to a pytree like ``x``.

    Returns:
        A function for `Model`'s ``transition``, which ignores its key.

    >>> transition = runge_kutta(lambda x, params, ctx: params["r"] * x * (1 - x))
    """

    def transition(key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        slopes = runge_kutta_slopes(derivative, x, params, ctx)
        dt = jnp.where(_is_unstable(x, slopes, ctx.dt), jnp.nan, ctx.dt)
        return jax.tree.map(jnp.add, x, runge_kutta_change(slopes, dt))

    return transition


def runge_kutta_slopes(derivative: Field, x: PyTree, params: PyTree, ctx: Context) -> list[PyTree]:
    """k1 to k4 of one step."""

    def derivative_after(lapse: Array, stage: PyTree) -> PyTree:
        moved = jax.tree.map(lambda value, rise: value + lapse * rise, x, stage)
        return derivative(moved, params, later_by(ctx, lapse))

    stages = [derivative(x, params, ctx)]
    for lapse in (ctx.dt / 2, ctx.dt / 2, ctx.dt):
        stages.append(derivative_after(lapse, stages[-1]))
    return stages


def runge_kutta_change(slopes: list[PyTree], dt: Array) -> PyTree:
    """What a step with these slopes adds to the state."""
    dt = failing_with(dt, "A Runge-Kutta step gives NaN if it is unstable: try a lower `max_dt`.")
    return jax.tree.map(lambda a, b, c, d: dt / 6 * (a + 2 * (b + c) + d), *slopes)


def later_by(ctx: Context, lapse: Array) -> Context:
    """The context at a time within its step."""
    extra = ctx.t_remainder + lapse
    t = ctx.t + extra
    return dataclasses.replace(ctx, t=t, t_remainder=extra - (t - ctx.t))


def failing_with(value: Array, cause: str) -> Array:
    """The value. A sentence is left in the trace, for the error that follows if the run meets NaN."""
    return checkpoint_name(value, FAILURE + cause)


def _is_unstable(x: PyTree, slopes: list[PyTree], dt: Array) -> Array:
    """Whether the slopes reverse three times and grow, and are not small beside the state.

    For dx/dt = -r x, they do once r dt exceeds 2. The step is then more than twice off, and from 2.79 it
    diverges. One entry may zigzag at a turning point, so the whole state is judged.
    """

    def dot(first: PyTree, second: PyTree) -> Array:
        return sum(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum(u * v), first, second)), jnp.zeros(()))

    a, b, c, d = slopes
    zigzags = (dot(a, b) < 0) & (dot(a, c) > dot(a, a)) & (dot(c, d) < -dot(c, c))
    return zigzags & (dt**2 * dot(d, d) > _LARGE_SWING**2 * dot(x, x))
