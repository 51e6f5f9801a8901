"""The unscented Kalman filter (Julier and Uhlmann 2004), on square roots of covariances.

Where the extended filter takes a sampler's tangent at the mean, this one regresses it on a few points around
the mean. That gets a quadratic's mean right, and needs no derivative.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.records import PyTree
from jaxpf.checks.findings import Case
from jaxpf.exact import kalman
from jaxpf.exact.kalman import KalmanResult, solve_gaussian
from jaxpf.exact.solving import Recursion, assimilate_all
from jaxpf.exact.square_root import Belief, Tangent, predict, update
from jaxpf.exact.tangents import ByAutodiff
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context, Model, require_field, require_model
from jaxpf.statespace.observations import require_like_data
from jaxpf.statespace.timeline import over_interval

_NAME = "The unscented Kalman filter"


def unscented_kalman_filter(
    model: Model, params: PyTree, data: PyTree, *, residual: Callable[[PyTree, PyTree], PyTree] | None = None
) -> KalmanResult:
    """Filter approximately, by passing a few chosen points through the model.

    A sampler is a function of the state and of its normal draws, n numbers in all. With a^2 = max(n, 3), it
    is called at their mean, which weighs 1 - n / a^2, and at a standard deviations to each side along each
    axis, which weigh 1 / (2 a^2). The results' moments go into `kalman_filter`'s update. No weight is
    negative, so no covariance is. The answer is exact if the samplers are linear, and is checked as the
    extended filter's is.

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
    return solve_gaussian(Recursion(_unscented, (residual,)), model, params, data)


def _unscented(case: Case, residual: Callable[[PyTree, PyTree], PyTree] | None) -> tuple[KalmanResult, Array]:
    model, params, timeline, _ = case
    maps = ByAutodiff(model, residual, _NAME)
    nothing = Belief(jnp.zeros(0), jnp.zeros((0, 0)))
    like, start = _regressed(maps, "initial", nothing, None, params, timeline.start)
    standard = Belief(jnp.zeros(len(start.value)), jnp.eye(len(start.value)))

    def take_step(_: Array, ctx: Context, belief: Belief) -> Belief:
        return predict(standard, _regressed(maps, "transition", belief, like, params, ctx)[1])

    def assimilate(belief: Belief, y: PyTree, ctx: Context) -> tuple[Belief, Array, PyTree]:
        kept = kalman.kept_entries(timeline, ctx.index, like)
        belief = Belief(belief.mean * kept, belief.root * kept[:, None])
        predicted = over_interval(timeline, ctx.index, take_step, belief)
        central, view = _regressed(maps, "sample_observation", predicted, like, params, ctx)
        require_like_data(central, y)
        present = ~jnp.isnan(ravel_pytree(y)[0])
        innovation = maps.difference(y, ravel_pytree(central)[1](view.value))
        # The update is made on the standardised state, which needs no inverse of a singular root.
        change, term = update(standard, view, innovation, present)
        mean = predicted.mean + matmul(predicted.root, change.mean)
        filtered = Belief(mean, matmul(predicted.root, change.root))
        return filtered, term, (predicted, filtered, kalman.coarseness_of(standard, view, present, filtered))

    first, case = predict(nothing, start), kalman.without_padding(case)
    total, terms, (predicted, filtered, coarseness) = assimilate_all(assimilate, first, case)
    moments = jax.vmap(functools.partial(kalman.in_user_form, like))
    result = KalmanResult(total, terms, *moments(filtered), *moments(predicted))
    return result, jnp.linalg.norm(lax.stop_gradient(coarseness))


def _regressed(maps: ByAutodiff, name: str, belief: Belief, *given: PyTree) -> tuple[PyTree, Tangent]:
    """A sampler at the mean, and its regression on the standardised state. The noise holds the rest."""
    sampler, draws, central = maps.sampler(name, belief.mean, *given)
    entries = len(belief.mean)
    size = entries + len(draws)
    reach = math.sqrt(max(size, 3))

    def deviation(point: Array) -> Array:
        result = sampler(belief.mean + matmul(belief.root, point[:entries]), point[entries:])
        if maps.residual and name == "sample_observation":
            return maps.difference(result, central)
        return ravel_pytree(result)[0] - ravel_pytree(central)[0]

    above, below = (jax.vmap(deviation, out_axes=1)(sign * reach * jnp.eye(size)) for sign in (1, -1))
    gradients = (above - below) / (2 * reach)
    curvatures = (above + below) / 2
    shift = curvatures.sum(axis=1, keepdims=True) / reach**2
    noise = jnp.hstack(
        [gradients[:, entries:], (curvatures - shift) / reach, math.sqrt(1 - size / max(size, 3)) * shift]
    )
    return central, Tangent(ravel_pytree(central)[0] + shift[:, 0], gradients[:, :entries], noise)
