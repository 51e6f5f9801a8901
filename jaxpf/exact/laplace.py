"""A Gaussian filter for any smooth observation density, by Laplace's method (Koyama and others 2010).

The state moves as in the extended Kalman filter. Each update then finds the mode of the prediction times the
observation's density, and takes the Gaussian that has the same curvature there. It suits counts on a log
scale, and a state of hundreds of entries, which no particle filter could follow.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.records import PyTree, rows, structure
from jaxpf.checks.findings import Case
from jaxpf.checks.precision import EPSILON, seem_large
from jaxpf.exact.kalman import KalmanResult, in_user_form, kept_entries, solve_gaussian
from jaxpf.exact.solving import Recursion, assimilate_all
from jaxpf.exact.square_root import Moments
from jaxpf.exact.tangents import ByAutodiff
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.observations import density_or_zero, fill_values
from jaxpf.statespace.timeline import over_interval
from jaxpf.tracing.jaxprs import depends_on_argument

_MAX_STEPS = 50
# Twice the rise that a Newton step promises: small enough to be trusted, and to end the search.
_TRUSTED = 0.25
_ARRIVED = 0.01
_STEP_SIZES = 12


def laplace_filter(model: Model, params: PyTree, data: PyTree) -> KalmanResult:
    """Filter approximately, for a state with normal draws and observations of any smooth density.

    With m and P the predicted moments and g the observation's log density, the update takes the mode x of
    g(x) - (x - m)' inv(P) (x - m) / 2 for its mean, and inv(inv(P) + W) for its covariance, where W =
    -g''(x). The observation's log-likelihood is that maximum, less log det(I + P W) / 2.

    The answer is exact for a linear Gaussian model. It is close where the counts are not small, or the state
    is known well beside what one observation says of it. It is checked as the extended filter's is.

    Args:
        model: A model whose ``initial`` and ``transition`` return real numbers, and draw only with
            ``jax.random.normal``, outside any loop or branch.
        params: The model's parameters.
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
    return solve_gaussian(Recursion(_laplace), require_model(model), params, data)


def _laplace(case: Case) -> tuple[KalmanResult, Array]:
    model, params, timeline, values = case
    maps = ByAutodiff(model, None, "The Laplace filter")
    like, start = maps.initial(params, timeline.start)
    unravel = ravel_pytree(like)[1]
    fill_value = fill_values(values)
    seen = _entries_read(lambda x: model.log_observation(fill_value, x, params, timeline.start), like)

    def take_step(step: Array, ctx: Context, law: Moments) -> Moments:
        sampler, draws, _ = maps.sampler("transition", law.mean, like, params, ctx)
        mean, tangent = jax.linearize(lambda x, z: ravel_pytree(sampler(x, z))[0], law.mean, draws)
        # The model's own tangent stands for its Jacobian, which is mostly zeros if the state is large.
        times_jacobian = jax.vmap(tangent, (0, None))
        loading = jax.vmap(tangent, (None, 0))(jnp.zeros_like(mean), jnp.eye(len(draws)))
        propagated = times_jacobian(times_jacobian(law.covariance, draws).T, draws)
        return Moments(mean, propagated + loading.T @ loading)

    def assimilate(law: Moments, y: PyTree, ctx: Context) -> tuple[Moments, Array, PyTree]:
        kept = kept_entries(timeline, ctx.index, like)
        law = Moments(law.mean * kept, law.covariance * jnp.outer(kept, kept))
        predicted = over_interval(timeline, ctx.index, take_step, law)

        def log_density(params: PyTree, entries: Array) -> Array:
            centre = lax.stop_gradient(predicted.mean)
            density = density_or_zero(model, y, fill_value, rows(unravel(centre), None), params, ctx)
            value = density(unravel(centre.at[seen].set(entries)))
            return jnp.where(timeline.stop is None or ctx.index < timeline.stop, value, 0)

        filtered, term = _update(log_density, params, predicted, seen)
        return filtered, term, (predicted, filtered)

    first = Moments(start.mean, start.covariance)
    total, terms, (predicted, filtered) = assimilate_all(assimilate, first, case)
    moments = jax.vmap(lambda law: in_user_form(like, law))
    sds = jnp.sqrt(jnp.diagonal(filtered.covariance, axis1=1, axis2=2))
    coarseness = EPSILON * jnp.max(jnp.abs(filtered.mean) / jnp.where(sds > 0, sds, jnp.inf), axis=1)
    result = KalmanResult(total, terms, *moments(filtered), *moments(predicted))
    # A density does not show how finely it resolves the data, so large ones always get a closer look.
    return result, jnp.linalg.norm(lax.stop_gradient(coarseness)) + jnp.where(seem_large(values), 0.01, 0)


def _entries_read(function: Callable[[PyTree], PyTree], x: PyTree) -> np.ndarray:
    """The positions in a flat state of the arrays that a function reads; all of them, if it reads none."""
    leaves = jax.tree.leaves(x)

    def is_read(number: int) -> bool:
        def of_leaf(leaf: Array) -> PyTree:
            return function(structure(x).unflatten([*leaves[:number], leaf, *leaves[number + 1 :]]))

        return depends_on_argument(of_leaf, jnp.asarray(leaves[number]))

    flags = np.repeat([is_read(number) for number in range(len(leaves))], [jnp.size(leaf) for leaf in leaves])
    return np.flatnonzero(flags | ~flags.any())


def _update(
    log_density: Callable[[PyTree, Array], Array], params: PyTree, whole: Moments, seen: np.ndarray
) -> tuple[Moments, Array]:
    """The mode is sought in the entries that the density reads, and the others follow by regression.

    Those entries are m + P a, so P may be singular. The weights a, ``pull``, end as the gradient of g.
    """
    across = whole.covariance[seen]
    prior = Moments(whole.mean[seen], across[:, seen])
    pull, has_arrived = _find_mode(log_density, *lax.stop_gradient((params, prior)))
    # One more step has the mode's derivative.
    pull += _newton_step(log_density, params, prior, pull)[0]
    curvature = -jax.hessian(log_density, 1)(params, prior.mean + prior.covariance @ pull)
    factors = jax.scipy.linalg.lu_factor(jnp.eye(len(seen)) + prior.covariance @ curvature)
    narrowed = jax.scipy.linalg.lu_solve(factors, across)
    covariance = whole.covariance - across.T @ (curvature @ narrowed)
    # These rows need no subtraction, which would lose a small variance beside a large one.
    covariance = covariance.at[seen].set(narrowed).T.at[seen].set(narrowed)
    term = _log_joint(log_density, params, prior, pull) - jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum() / 2
    is_concave = (jnp.diagonal(narrowed[:, seen]) >= -EPSILON * jnp.diagonal(prior.covariance)).all()
    law = Moments(whole.mean + pull @ across, (covariance + covariance.T) / 2)
    return law, jnp.where(has_arrived & is_concave, term, jnp.nan)


def _log_joint(log_density: Callable[..., Array], params: PyTree, prior: Moments, pull: Array) -> Array:
    shift = prior.covariance @ pull
    return log_density(params, prior.mean + shift) - pull @ shift / 2


def _newton_step(
    log_density: Callable[..., Array], params: PyTree, prior: Moments, pull: Array
) -> tuple[Array, Array]:
    """Newton's change of ``pull``, and the one that follows the gradient."""
    x = prior.mean + prior.covariance @ pull
    gradient = jax.grad(log_density, 1)(params, x) - pull
    hessian = jax.hessian(log_density, 1)(params, x)
    return jnp.linalg.solve(jnp.eye(len(x)) - hessian @ prior.covariance, gradient), gradient


def _find_mode(log_density: Callable[..., Array], params: PyTree, prior: Moments) -> tuple[Array, Array]:
    def take_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pull, _, count = carry
        step, gradient = _newton_step(log_density, params, prior, pull)
        promise = step @ prior.covariance @ gradient
        # Where the density is not concave, Newton's step may lead down. The gradient's never does.
        length = jnp.sqrt(gradient @ prior.covariance @ gradient)
        direction = jnp.where(promise >= 0, step, gradient / length)
        sizes = 2.0 ** (1 - jnp.arange(_STEP_SIZES, dtype=float))
        values = jax.vmap(lambda size: _log_joint(log_density, params, prior, pull + size * direction))(sizes)
        best = sizes[jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))]
        size = jnp.where((promise >= 0) & (promise < _TRUSTED), 1, best)
        return pull + size * direction, jnp.abs(promise), count + 1

    start = jnp.zeros_like(prior.mean), jnp.array(jnp.inf, float), jnp.int32(0)
    pull, promise, _ = lax.while_loop(
        lambda carry: (carry[1] > _ARRIVED) & (carry[2] < _MAX_STEPS), take_step, start
    )
    return pull, promise <= _ARRIVED
