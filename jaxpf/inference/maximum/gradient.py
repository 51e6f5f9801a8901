"""The filter's gradient by autodiff, and a caller's Optax optimiser to follow it."""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpf.base.compiling import Jitted, tuned_jit
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.filters.batches import on_cores
from jaxpf.filters.problem import Problem
from jaxpf.filters.quasi_choice import dimensions_of
from jaxpf.inference.filter_choice import AdaptiveLikelihood
from jaxpf.inference.target import Target
from jaxpf.optimize.ascent import Stepper

# Forward mode stores nothing, and is the faster up to about this many coordinates.
_MAX_FORWARD = 4


class DifferentiableLikelihood(AdaptiveLikelihood):
    """A filter that also gives the score. A gradient is charged as one value.

    Attributes:
        discount: Below 1, the score forgets old resamplings and so sheds their noise, at the price of a
            bias (Tan, Hooker and Ionides 2024).
    """

    discount = 1.0

    def score_problem(self) -> Problem:
        """Ordering the particles helps the score of a state of one entry. Others are ordered on request."""
        problem, params = self.problem, self.space.params
        pools = self.discount == 1 and problem.settings.quasi_random
        pools = pools and dimensions_of.eval_shape(*problem.typical(params)).entries == 1
        problem = problem if pools else problem.as_asked
        settings = dataclasses.replace(problem.settings, pools_derivatives=pools, discount=self.discount)
        return dataclasses.replace(problem, settings=settings)

    def differentiate(self, points: np.ndarray) -> np.ndarray:
        """For each point, the mean over the repeats of the log-likelihood and then its gradient."""
        fixed = jax.device_put((self.root, self.target.with_problem(self.score_problem())))
        runs = np.repeat(points.astype(self.dtype), self.repeats, axis=0)
        tasks = [(*fixed, *each) for each in zip(self.seed_numbers(len(runs)), runs, strict=True)]

        def by(program: Jitted) -> np.ndarray:
            return np.array(on_cores(program, tasks, self.current.workers), float)

        rows = None if points.shape[1] <= _MAX_FORWARD else by(_reverse)
        # Reverse mode multiplies a dead particle's NaN by zero. Forward mode drops it, but has no custom_vjp.
        if rows is None or np.isnan(rows[np.isfinite(rows[:, 0])]).any():
            with contextlib.suppress(TypeError):
                rows = by(_forward)
        rows = by(_reverse) if rows is None else rows
        with np.errstate(invalid="ignore"):
            return rows.reshape(len(points), self.repeats, -1).mean(axis=1)


@tuned_jit()
def _reverse(root: Seed, target: Target, number: Array, point: Array) -> Array:
    seed = seed_for(root, Purpose.REPLICATE, number)
    return jnp.append(*jax.value_and_grad(target.log_likelihood, argnums=1)(seed, point))


@tuned_jit()
def _forward(root: Seed, target: Target, number: Array, point: Array) -> Array:
    function = functools.partial(target.log_likelihood, seed_for(root, Purpose.REPLICATE, number))
    basis = jnp.eye(len(point), dtype=point.dtype)
    return jnp.append(*jax.vmap(lambda row: jax.jvp(function, (point,), (row,)), out_axes=(None, 0))(basis))


def optax_stepper(optimizer: optax.GradientTransformation, start: np.ndarray) -> Stepper:
    """The steps of an optimiser that minimises the negative log-likelihood. One that cannot is refused."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    update = optax.with_extra_args_support(optimizer).update
    state: optax.OptState = None

    def step(point: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        nonlocal state
        descent, loss = jnp.asarray(-gradient), jnp.asarray(-value, float)
        move, state = update(descent, state, jnp.asarray(point), value=loss, grad=descent)
        return np.asarray(move, float)

    try:
        state = first = optimizer.init(jnp.asarray(start))
        step(start, 1.0, np.ones(len(start)))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"`optimizer` cannot take a step from a vector, its gradient and its value: {error}. "
            "A line search would be misled by a filter's noisy estimates. Leave `optimizer` out, or use one that follows "
            "the gradient, such as optax.adam(0.05)."
        ) from error
    state = first
    return step
