"""A caller's prior, moved to the unconstrained scale, and points drawn from it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import call_traced, layout
from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, choose, describe, record, static
from jaxpf.inference.bayes.random_walk import FIRST_STEP, accepts, tuning_for
from jaxpf.inference.target import Target
from jaxpf.samplers.space import scalar
from jaxpf.tracing.keys import Seed, child_seed, particle_keys, stock_keys

_STEPS_A_COORDINATE = 500
# Interquartile ranges beyond these, on a log scale and on a plain one, are taken for no bound at all.
_WIDEST = (25.0, 1e12)


@record
class Prior:
    """A log density of the parameters on their natural scale."""

    target: Target
    function: Callable[[PyTree], Array] = static()

    @full_precision
    def __call__(self, point: Array) -> Array:
        """The log density of a point; NaN where the function is NaN or ``+inf``."""
        value = scalar("log_prior", self.function, self.target.at(point))
        return jnp.where(value < jnp.inf, value + self.target.transform.log_jacobian(point), jnp.nan)


def make_prior(target: Target, log_prior: Callable[[PyTree], Array], check_start: bool = True) -> Prior:
    """Refuse a prior that rules the start out."""
    if not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the parameters, not {log_prior!r}.")
    prior = Prior(target, log_prior)
    start = describe(target.params)
    try:
        value = float(model_jit()(Prior.__call__)(prior, jnp.asarray(target.start())))
    except KeyError as error:
        raise ModelError(f"`log_prior` reads {error}, which is not among {start}.") from error
    if check_start and not np.isfinite(value):
        raise ModelError(f"`log_prior` is {value} at the start, {start}. It must be finite there.")
    return prior


def draw_from_prior(
    seed: Seed, prior: Prior, sample_prior: Callable[[Array], PyTree] | None, count: int
) -> np.ndarray:
    """So many points from the prior: by the caller's sampler, or else by Metropolis steps on its density."""
    target = prior.target
    if sample_prior is not None:
        points, log_priors = jax.device_get(_sampled(seed, prior, sample_prior=sample_prior, count=count))
        if not (usable := np.isfinite(points).all(axis=1) & np.isfinite(log_priors)).all():
            raise ModelError(
                f"{np.sum(~usable)} of {count} draws of `sample_prior` are on or outside a constraint, or "
                "have no finite `log_prior`. The two must describe one prior, inside the constraints."
            )
        return points
    start = target.start()
    points = np.asarray(_walked(seed, prior, start, target.units(start).astype(start.dtype), count=count))
    ranges = np.subtract(*np.quantile(points, [0.75, 0.25], axis=0))
    if (unbounded := ~(ranges < np.where(target.bounded, *_WIDEST))).any():
        raise ModelError(
            f"The prior of {', '.join(np.array(target.transform.labels)[unbounded])} seems improper, and "
            "pf.smc2 starts from draws of it. Use a proper prior, or pf.pmmh; if it is proper, pass "
            "`sample_prior`."
        )
    return points


@model_jit("sample_prior", "count")
@full_precision
def _sampled(seed: Seed, prior: Prior, *, sample_prior: Callable[[Array], PyTree], count: int) -> PyTree:
    target = prior.target
    wanted = {name: named(target.params)[name] for name in target.transform.names}

    def one(key: Array) -> tuple[Array, Array]:
        drawn = call_traced("sample_prior", sample_prior, key)
        values = {name: named(drawn).get(name) for name in wanted}
        if jax.tree.map(jnp.shape, values) != jax.tree.map(jnp.shape, wanted):
            raise ModelError(
                f"`sample_prior` must return the free parameters, {describe(layout(wanted))}, but returned "
                f"{describe(layout(drawn))}."
            )
        point = target.transform.unconstrain(updated(target.params, values)).astype(float)
        return point, prior(point)

    return jax.vmap(one)(stock_keys(seed, jnp.arange(count)))


@model_jit("count")
def _walked(seed: Seed, prior: Prior, start: PyTree, units: PyTree, *, count: int) -> Array:
    def move(number: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        points, log_priors = current
        own = child_seed(seed, number)
        # Heavy tails inflate the points' covariance, so their middle alone sets the steps.
        lower, upper = jnp.quantile(points, jnp.array([0.05, 0.95]), axis=0, keepdims=True)
        steps = tuning_for(jnp.clip(points, lower, upper)).steps(child_seed(own, 0), (count,))
        first, second = jax.random.split(particle_keys(child_seed(own, 1), 0))
        first_steps = FIRST_STEP * units[None] * jax.random.normal(first, points.shape)
        steps = jnp.where(jnp.ptp(points, axis=0, keepdims=True) > 0, steps, first_steps)
        proposed = points + steps * 10 ** jax.random.uniform(second, (count, 1), float, -1.5, 1)
        proposed_priors = jax.vmap(prior)(proposed)
        return choose(
            accepts(child_seed(own, 2), proposed_priors, log_priors), (proposed, proposed_priors), current
        )

    points = jnp.broadcast_to(start, (count, len(start)))
    length = _STEPS_A_COORDINATE * (len(start) + 1)
    return lax.fori_loop(0, length, move, (points, jax.vmap(prior)(points)))[0]
