"""A Gaussian filter for any smooth observation density, by Laplace's method (Koyama and others 2010).

The state moves as in the extended Kalman filter. Each update then finds the mode of the prediction times the
observation's density, and takes the Gaussian that has the same curvature there. It suits counts on a log
scale, and a state of hundreds of entries, which no particle filter could follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.compiling import full_precision
from jaxpf.base.records import PyTree, row, rows
from jaxpf.engine.weights import CompensatedSum
from jaxpf.exact.kalman import KalmanResult, solve_gaussian, user_moments
from jaxpf.exact.tangents import ByAutodiff
from jaxpf.statespace.checking.spacing import EPSILON
from jaxpf.statespace.checks import check_run
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.observations import density_or_zero, stand_ins
from jaxpf.statespace.timeline import Timeline, over_interval

_MOST_STEPS = 50
# Twice the rise that a Newton step promises: small enough to be trusted, and to end the search.
_TRUSTED = 0.25
_ARRIVED = 0.01
_STEP_SIZES = 12


class _Moments(NamedTuple):
    mean: Array
    covariance: Array


def laplace_filter(model: Model, params: PyTree, data: PyTree) -> KalmanResult:
    """Filter approximately, for a state with normal draws and observations of any smooth density.

    With m and P the predicted moments and g the observation's log density, the update takes the mode x of
    g(x) - (x - m)' inv(P) (x - m) / 2 for its mean, and inv(inv(P) + W) for its covariance, where W =
    -g''(x). The observation's log-likelihood is that maximum, less log det(I + P W) / 2.

    The answer is exact for a linear Gaussian model. It is close where the counts are not small, or the state
    is known well beside what one observation says of it. A density with several modes needs particles.

    Args:
        model: One whose ``initial`` and ``transition`` return real numbers, and draw only with
            ``jax.random.normal``, outside any loop or branch.
        params: Its parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value.

    Returns:
        A `KalmanResult`; for a panel, a `ByMember` of them.

    References:
        Koyama, Castellanos Perez-Bolde, Shalizi and Kass (2010). Approximate methods for state-space models.
            Journal of the American Statistical Association 105.

    >>> import jaxpf as pf
    >>> round(float(pf.exact.laplace_filter(pf.models.ar1(), {"phi": 0.6}, [1.0]).mean[0]), 4)
    0.5
    """
    return solve_gaussian(_laplace, require_model(model), params, data)


@jax.jit
@full_precision
def _laplace(model: Model, params: PyTree, timeline: Timeline, values: PyTree) -> tuple[KalmanResult, Array]:
    check_run(model, params, timeline, row(values, 0))
    maps = ByAutodiff(model, None, "The Laplace filter")
    like, start = maps.initial(params, timeline.start)
    unravel = ravel_pytree(like)[1]
    stand_in = stand_ins(values)

    def take_step(_: Array, ctx: Context, law: _Moments) -> _Moments:
        step = maps.transition(law.mean, like, params, ctx)
        return _Moments(step.value, step.matrix @ law.covariance @ step.matrix.T + step.noise @ step.noise.T)

    def assimilate(carry: tuple[_Moments, CompensatedSum], inputs: PyTree) -> PyTree:
        (law, total), (y, ctx) = carry, inputs
        kept = ravel_pytree(reset_accumulators(timeline, ctx.index, jax.tree.map(jnp.ones_like, like)))[0]
        predicted = over_interval(
            timeline, ctx.index, take_step, _Moments(law.mean * kept, law.covariance * jnp.outer(kept, kept))
        )

        def log_density(params: PyTree, x: Array) -> Array:
            density = density_or_zero(
                model, y, stand_in, rows(unravel(lax.stop_gradient(predicted.mean)), None), params, ctx
            )
            return jnp.where(timeline.stop is None or ctx.index < timeline.stop, density(unravel(x)), 0)

        filtered, term = _update(log_density, params, predicted)
        return (filtered, total.add(term)), (term, predicted, filtered)

    first = _Moments(start.mean, start.covariance), CompensatedSum(jnp.zeros(()), jnp.zeros(()))
    (_, total), (terms, predicted, filtered) = lax.scan(assimilate, first, (values, timeline.observations))
    moments = jax.vmap(lambda law: user_moments(like, *law))
    sds = jnp.sqrt(jnp.diagonal(filtered.covariance, axis1=1, axis2=2))
    coarseness = EPSILON * jnp.max(jnp.abs(filtered.mean) / jnp.where(sds > 0, sds, jnp.inf), axis=1)
    result = KalmanResult(total.value, terms, *moments(filtered), *moments(predicted))
    return result, jnp.linalg.norm(lax.stop_gradient(coarseness))


def _update(
    log_density: Callable[[PyTree, Array], Array], params: PyTree, prior: _Moments
) -> tuple[_Moments, Array]:
    """The state is m + P a, so P may be singular. At the mode, a is the log density's slope."""
    pull, has_arrived = _find_mode(log_density, *lax.stop_gradient((params, prior)))
    # One more step has the mode's derivative.
    pull += _newton_step(log_density, params, prior, pull)[0]
    mode = prior.mean + prior.covariance @ pull
    widening = jnp.eye(len(mode)) - prior.covariance @ jax.hessian(log_density, 1)(params, mode)
    factors = jax.scipy.linalg.lu_factor(widening)
    covariance = jax.scipy.linalg.lu_solve(factors, prior.covariance)
    term = _height(log_density, params, prior, pull) - jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum() / 2
    is_peak = has_arrived & (jnp.diagonal(covariance) >= -EPSILON * jnp.diagonal(prior.covariance)).all()
    return _Moments(mode, (covariance + covariance.T) / 2), jnp.where(is_peak, term, jnp.nan)


def _height(log_density: Callable[..., Array], params: PyTree, prior: _Moments, pull: Array) -> Array:
    shift = prior.covariance @ pull
    return log_density(params, prior.mean + shift) - pull @ shift / 2


def _newton_step(
    log_density: Callable[..., Array], params: PyTree, prior: _Moments, pull: Array
) -> tuple[Array, Array]:
    """Newton's change of ``pull``, and the one that follows the slope."""
    x = prior.mean + prior.covariance @ pull
    uphill = jax.grad(log_density, 1)(params, x) - pull
    return jnp.linalg.solve(
        jnp.eye(len(x)) - jax.hessian(log_density, 1)(params, x) @ prior.covariance, uphill
    ), uphill


def _find_mode(log_density: Callable[..., Array], params: PyTree, prior: _Moments) -> tuple[Array, Array]:
    def take_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pull, _, count = carry
        step, uphill = _newton_step(log_density, params, prior, pull)
        promise = step @ prior.covariance @ uphill
        # Where the density is not concave, Newton's step may lead down. The slope's never does.
        length = jnp.sqrt(uphill @ prior.covariance @ uphill)
        direction = jnp.where(promise >= 0, step, uphill / length)
        sizes = 2.0 ** (1 - jnp.arange(_STEP_SIZES))
        heights = jax.vmap(lambda size: _height(log_density, params, prior, pull + size * direction))(sizes)
        best = sizes[jnp.argmax(jnp.nan_to_num(heights, nan=-jnp.inf))]
        size = jnp.where((promise >= 0) & (promise < _TRUSTED), 1, best)
        return pull + size * direction, jnp.abs(promise), count + 1

    start = jnp.zeros_like(prior.mean), jnp.array(jnp.inf, float), jnp.int32(0)
    pull, promise, _ = lax.while_loop(
        lambda carry: (carry[1] > _ARRIVED) & (carry[2] < _MOST_STEPS), take_step, start
    )
    return pull, promise <= _ARRIVED
