"""A caller's prior, moved to the unconstrained scale, and points drawn from it."""

import contextlib
import difflib
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import call_traced, layout, require_concrete
from jaxpf.base.compiling import full_precision, model_jit, unoptimised_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, updated
from jaxpf.base.programs import handle_of
from jaxpf.base.records import PyTree, choose, record, static
from jaxpf.engine.invalid import log_density_from
from jaxpf.filters.problem import Problem
from jaxpf.inference.bayes.laws import Laws, PriorLaws, checked_laws, names_read
from jaxpf.inference.bayes.random_walk import FIRST_STEP, accepts, tuning_for
from jaxpf.inference.dependence import follow_parameters
from jaxpf.inference.target import Target, target_of
from jaxpf.statespace.model import Model
from jaxpf.statespace.transform import free_names, make_transform, with_real_values
from jaxpf.tracing.keys import Seed, child_seed, particle_keys, stock_keys

LogPrior: TypeAlias = Callable[[PyTree], Array]

# Laws are drawn from in rounds. The fewest measure the share that obeys the constraints to about 0.002.
_DRAWS_A_ROUND = 2048
_ROUNDS = (32, 512)
_STEPS_A_COORDINATE = 500
# Interquartile ranges beyond these, on a log scale and on a plain one, are taken for no bound at all.
_WIDEST = (25.0, 1e12)


@record
class Prior:
    """A log density of the parameters on their natural scale."""

    target: Target
    function: LogPrior = static()

    @full_precision
    def __call__(self, point: Array) -> Array:
        """The log density of a point; NaN where the function is NaN or ``+inf``."""
        value = log_density_from("log_prior", self.function, self.target.at(point))
        return jnp.where(value < jnp.inf, value + self.target.transform.log_jacobian(point), jnp.nan)


def target_and_prior(
    caller: str,
    key: Array,
    problem: Problem,
    params: PyTree,
    free: Sequence[str] | None,
    prior: PriorLaws | None,
    log_prior: LogPrior | None,
) -> tuple[Target, LogPrior]:
    """`make_target` for a posterior, and the log density of its prior in whichever form that was given."""
    require_concrete(caller, key, problem, params)
    complete, constraints = problem.complete(params), getattr(problem.model, "constraints", {})
    if (prior is None) == (log_prior is None) or not (prior is None or free is None):
        raise TypeError(f"pf.{caller} takes either `prior`, whose names are free, or `log_prior` and `free`.")
    if prior is not None:
        is_start = caller in ("pmmh", "particle_gibbs")
        log_prior, complete, constraints = checked_laws(prior, complete, constraints, is_start)
    if not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the parameters, not {log_prior!r}.")
    names = free_names(free if prior is None else list(prior), params, complete)
    complete = with_real_values(complete, names)
    # A name like that of a parameter which was left at its default is more likely misspelt.
    defaulted = set(named(complete)) - set(named(params)) - set(names)
    unread = _hyperparameters(problem, complete, log_prior)
    unread = {name for name in unread if prior or not difflib.get_close_matches(name, defaulted)}
    if unread and isinstance(problem.model, Model):
        # The checks take a parameter that has a default for one that is spelt right.
        model = problem.model.replace(defaults=dict.fromkeys(unread, math.nan) | dict(problem.model.defaults))
        problem = problem.replace(model=handle_of(model, owner=problem.model).model)
    target = target_of(
        problem, complete, [name for name in names if named(complete).route(name)[0] not in unread]
    )
    return Target(target.problem, target.params, make_transform(constraints, target.params, names)), log_prior


def _hyperparameters(problem: Problem, params: PyTree, log_prior: LogPrior) -> set[str]:
    """The parameters that the prior reads and the model does not."""
    # Whatever cannot be traced here is reported later, with its cause.
    with contextlib.suppress(Exception):
        if isinstance(log_prior, Laws):
            read = {named(params).route(name)[0] for name in log_prior.read}
        else:
            read = names_read(log_prior, params, named(params))
        if read:
            reach = follow_parameters(*problem.typical(params), list(read))
            return read - reach.start - reach.later
    return set()


def make_prior(target: Target, log_prior: LogPrior, check_start: bool = True) -> Prior:
    """Refuse a prior that rules the start out."""
    prior = Prior(target, log_prior)
    start = describe(target.params)
    try:
        value = float(unoptimised_jit()(Prior.__call__)(prior, jnp.asarray(target.start())))
    except KeyError as error:
        raise ModelError(f"`log_prior` reads {error}, which is not among {start}.") from error
    if check_start and not np.isfinite(value):
        what = "The log density of `prior`" if isinstance(log_prior, Laws) else "`log_prior`"
        raise ModelError(f"{what} is {value} at the start, {start}. It must be finite there.")
    return prior


def draw_from_prior(
    seed: Seed, prior: Prior, sample_prior: Callable[[Array], PyTree] | None, count: int
) -> np.ndarray:
    """So many points from the prior: by the caller's sampler, or else by Metropolis steps on its density."""
    target = prior.target
    if isinstance(prior.function, Laws):
        return draw_from_laws(seed, prior, count)[0]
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


def draw_from_laws(seed: Seed, prior: Prior, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many points from a prior of `Laws`, and whether each draw on the way obeyed the constraints."""
    rounds: list[np.ndarray] = []
    found = 0
    while len(rounds) < _ROUNDS[0] or (found < count and len(rounds) < _ROUNDS[1]):
        rounds.append(np.asarray(_drawn(child_seed(seed, len(rounds)), prior)))
        found += np.isfinite(rounds[-1]).all(axis=1).sum()
    # A draw outside a constraint is NaN here. One that only rounded onto a bound is infinite.
    points = np.concatenate(rounds)
    if found < count:
        raise ModelError(
            f"Only {found} of {len(points):,} draws of the prior are inside the constraints. Check the prior "
            f"of {prior.target.labels_where(~np.isfinite(points).all(axis=0))}."
        )
    return points[np.isfinite(points).all(axis=1)][:count], ~np.isnan(points).any(axis=1)


def drawn_point(prior: Prior, names: Sequence[str], params: PyTree, key: Array) -> Array:
    """The point of these parameters, with the named ones drawn from their `Laws`."""
    assert isinstance(prior.function, Laws)
    return prior.target.transform.unconstrain(prior.function.draw(key, names, params)).astype(float)


@unoptimised_jit()
def _drawn(seed: Seed, prior: Prior) -> Array:
    assert isinstance(prior.function, Laws)
    names, keys = list(prior.function.entries), stock_keys(seed, jnp.arange(_DRAWS_A_ROUND))
    return jax.vmap(lambda key: drawn_point(prior, names, prior.target.params, key))(keys)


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
