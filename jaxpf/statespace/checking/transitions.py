"""Whether ``log_transition`` describes ``transition``.

It often does not when an entry of the state has no noise of its own, as when an AR(p) model carries its
past. The density is then written for the noisy entries, and says nothing against a step from a state whose
other entries do not fit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.records import PyTree, length_of, row, rows
from jaxpf.engine.witnesses import MOST_STEPS, Witnesses
from jaxpf.statespace.checking.agreement import Evidence, Failings, Law, as_vectors, compare, judge
from jaxpf.statespace.dynamics import LastStep, reset_accumulators
from jaxpf.statespace.model import Model, silenced
from jaxpf.statespace.timeline import Timeline

DRAWS = 128


def next_steps(found: Witnesses, timeline: Timeline) -> tuple[Array, Array, PyTree]:
    """A key, the number of the coming observation and the states before it, for each of 16 trials."""
    steps, states = rows(tuple(found), np.arange(MOST_STEPS) % len(found.steps))
    steps = jnp.minimum(steps + 1, len(timeline.num_steps) - 1)
    states = jax.vmap(lambda step, swarm: reset_accumulators(timeline, step, swarm))(steps, states)
    return jax.random.split(jax.random.key(0), MOST_STEPS), steps, states


def step_law(last: LastStep, x: PyTree) -> Law:
    """The transition from one state."""
    return Law(lambda key: last.sample(key, x), lambda x_next: last.log_density(x_next, x))


@unoptimised_jit("count")
def across_states(
    model: Model, params: PyTree, timeline: Timeline, found: Witnesses, count: int = DRAWS
) -> Failings:
    """Test the density on the transitions from two states of one swarm, as backward sampling uses it."""
    params, found = lax.stop_gradient((params, found))

    def trial(key: Array, step: Array, states: PyTree, is_near: Array) -> Evidence:
        last = LastStep(silenced(model), params, timeline, step)
        x = rows(states, 0)
        choice_key, key = jax.random.split(key)
        # A narrow transition tells most states apart outright. A rival that it does not is a harder test.
        x_next = last.sample(choice_key, x)
        vectors = as_vectors(states)
        scores = jax.vmap(lambda other: last.log_density(x_next, other))(states)
        scores = jnp.where((vectors != vectors[:1]).any(axis=1) & ~jnp.isnan(scores), scores, -jnp.inf)
        rival = row(states, jnp.where(is_near, jnp.argmax(scores), length_of(states) - 1))
        return compare(key, step_law(last, x), step_law(last, rival), count, lambda _: last.taken)

    return judge(jax.vmap(trial)(*next_steps(found, timeline), jnp.arange(MOST_STEPS) % 2 == 0))


@unoptimised_jit("count")
def across_parameters(
    model: Model, params: PyTree, other: PyTree, timeline: Timeline, found: Witnesses, count: int = DRAWS
) -> Failings:
    """Test it on the transitions from one state under two values of the parameters."""

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        first, second = (LastStep(silenced(model), each, timeline, step) for each in (params, other))
        x = rows(states, 0)
        return compare(key, step_law(first, x), step_law(second, x), count, lambda _: first.taken)

    return judge(jax.vmap(trial)(*next_steps(found, timeline)))


def in_words(verdict: Failings) -> str | None:
    """What is wrong with ``log_transition``, if anything."""
    if verdict.impossible:
        return (
            "`log_transition` is -inf, +inf or NaN for steps that `transition` makes. A Gaussian with a "
            "singular covariance has no density."
        )
    if verdict.wrong:
        return (
            "`log_transition` is not the density of what `transition` draws. Compare their means and scales, "
            "and keep every term that depends on the state or the parameters."
        )
    if verdict.incomplete:
        return (
            "`log_transition` allows steps that `transition` cannot make. It must be -inf unless each entry "
            "without noise of its own, such as a lagged value, is what `transition` would make it."
        )
    return None
