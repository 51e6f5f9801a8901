"""The unscented Kalman filter (Julier and Uhlmann 2004), on square roots of covariances.

Where the extended filter takes a sampler's tangent at the mean, this one regresses it on a few points around
the mean. That gets a quadratic's mean right, and needs no derivative.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.compiling import full_precision
from jaxpf.base.records import PyTree
from jaxpf.checks.findings import Case
from jaxpf.checks.runs import before_run
from jaxpf.engine.weights import CompensatedSum
from jaxpf.exact.kalman import KalmanResult, coarseness_of, in_user_form, solve_gaussian, without_padding
from jaxpf.exact.square_root import Belief, Tangent, predict, update
from jaxpf.exact.tangents import normal_sampler, subtracted
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context, Model, require_field, require_model
from jaxpf.statespace.observations import require_like_data
from jaxpf.statespace.timeline import Timeline, over_interval

_NAME = "The unscented Kalman filter"


def unscented_kalman_filter(
    model: Model, params: PyTree, data: PyTree, *, residual: Callable[[PyTree, PyTree], PyTree] | None = None
) -> KalmanResult:
    """Filter approximately, by passing a few chosen points through the model.

    A sampler is a function of the state and of its normal draws, n numbers in all. With a^2 = max(n, 3), it
    is called at their mean, which weighs 1 - n / a^2, and at a standard deviations to each side along each
    axis, which weigh 1 / (2 a^2). The results' moments go into `kalman_filter`'s update. No weight is
    negative, so no covariance is. The answer is exact if the samplers are linear. ``log_observation`` is not
    used.

    Args:
        model, params, data, residual: As in `extended_kalman_filter`.

    Returns:
        A `KalmanResult`; for a panel, a `ByMember` of them.

    References:
        Julier and Uhlmann (2004). Unscented filtering and nonlinear estimation. Proceedings of the IEEE 92.

    >>> import jaxpf as pf
    >>> round(float(pf.exact.unscented_kalman_filter(pf.models.ar1(), {"phi": 0.6}, [1.0]).mean[0]), 4)
    0.5
    """
    require_field(require_model(model), "sample_observation", _NAME, "pf.particle_filter does not.")
    return solve_gaussian(_Unscented(residual), model, params, data)


@dataclasses.dataclass(frozen=True)
class _Unscented:
    residual: Callable[[PyTree, PyTree], PyTree] | None

    @functools.partial(jax.jit, static_argnums=0)
    @full_precision
    def __call__(self, model: Model, params: PyTree, timeline: Timeline, values: PyTree) -> PyTree:
        before_run(Case(model, params, timeline, values))
        nothing = Belief(jnp.zeros(0), jnp.zeros((0, 0)))
        like, start = _regressed(model, "initial", nothing, lambda _: (params, timeline.start))
        unravel = ravel_pytree(like)[1]
        standard = Belief(jnp.zeros(len(start.value)), jnp.eye(len(start.value)))

        def take_step(_: Array, ctx: Context, belief: Belief) -> Belief:
            return predict(
                standard, _regressed(model, "transition", belief, lambda x: (unravel(x), params, ctx))[1]
            )

        def assimilate(carry: tuple[Belief, CompensatedSum], inputs: PyTree) -> PyTree:
            (belief, total), (y, ctx) = carry, inputs
            kept = ravel_pytree(reset_accumulators(timeline, ctx.index, jax.tree.map(jnp.ones_like, like)))[0]
            predicted = over_interval(
                timeline, ctx.index, take_step, Belief(belief.mean * kept, belief.root * kept[:, None])
            )
            central, view = _regressed(
                model, "sample_observation", predicted, lambda x: (unravel(x), params, ctx), self.residual
            )
            require_like_data(central, y)
            present = ~jnp.isnan(ravel_pytree(y)[0])
            surprise = subtracted(y, ravel_pytree(central)[1](view.value), self.residual)
            # The update is made on the standardised state, which needs no inverse of a singular root.
            change, term = update(standard, view, surprise, present)
            filtered = Belief(
                predicted.mean + matmul(predicted.root, change.mean), matmul(predicted.root, change.root)
            )
            coarseness = coarseness_of(standard, view, present, filtered)
            return (filtered, total.add(term)), (term, predicted, filtered, coarseness)

        first = predict(nothing, start), CompensatedSum(jnp.zeros(()), jnp.zeros(()))
        inputs = without_padding(values, timeline), timeline.observations
        (_, total), (terms, predicted, filtered, coarseness) = lax.scan(assimilate, first, inputs)
        moments = jax.vmap(functools.partial(in_user_form, like))
        result = KalmanResult(total.value, terms, *moments(filtered), *moments(predicted))
        return result, jnp.linalg.norm(lax.stop_gradient(coarseness))


def _regressed(
    model: Model,
    name: str,
    belief: Belief,
    inputs: Callable[[Array], PyTree],
    residual: Callable[[PyTree, PyTree], PyTree] | None = None,
) -> tuple[PyTree, Tangent]:
    """A sampler at the mean, and its regression on the standardised state. The noise holds the rest."""
    sampler, num_draws, central = normal_sampler(model, name, belief.mean, inputs, _NAME)
    entries = len(belief.mean)
    size = entries + num_draws
    reach = math.sqrt(max(size, 3))

    def deviation(point: Array) -> Array:
        result = sampler(belief.mean + matmul(belief.root, point[:entries]), point[entries:])
        return (
            subtracted(result, central, residual)
            if residual
            else ravel_pytree(result)[0] - ravel_pytree(central)[0]
        )

    above, below = (jax.vmap(deviation, out_axes=1)(sign * reach * jnp.eye(size)) for sign in (1, -1))
    slopes = (above - below) / (2 * reach)
    bends = (above + below) / 2
    shift = bends.sum(axis=1, keepdims=True) / reach**2
    noise = jnp.hstack(
        [slopes[:, entries:], (bends - shift) / reach, math.sqrt(1 - size / max(size, 3)) * shift]
    )
    return central, Tangent(ravel_pytree(central)[0] + shift[:, 0], slopes[:, :entries], noise)
