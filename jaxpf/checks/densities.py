"""Whether the densities that an algorithm relies on describe their samplers, and the verdict in words.

``log_transition`` often does not when an entry of the state has no noise of its own, as when an AR(p) model
carries its past. The density is then written for the noisy entries, and says nothing against a step from a
state whose other entries do not fit.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.records import PyTree, length_of, row, rows
from jaxpf.checks.agreement import Evidence, Law, Verdict, as_vectors, compare, judge
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.sampled import MAX_STEPS, SampledStates
from jaxpf.engine.invalid import as_log_density
from jaxpf.statespace.dynamics import LastStep, reset_accumulators
from jaxpf.statespace.observations import all_observed
from jaxpf.statespace.timeline import Timeline

_DRAWS = 128
SAMPLERS = {"observation": "sample_observation", "transition": "transition", "initial": "initial"}
_WRONG_PROPOSAL = (
    "The weights of this proposal are wrong, and so are the results. `log_transition` and the proposal's "
    "`log_density` must be the densities of `transition` and of its `sample`, constants included, and it "
    "must set any entry without noise as `transition` does."
)


def in_words(verdict: Verdict, part: str = "transition") -> str | None:
    """What is wrong with the density of one of the `SAMPLERS`, if anything."""
    density, sampler = f"`log_{part}`", f"`{SAMPLERS[part]}`"
    if verdict.impossible:
        return (
            f"{density} is -inf, +inf or NaN for some of what {sampler} draws. A Gaussian with a singular "
            "covariance has no density."
        )
    if verdict.wrong:
        return (
            f"{density} is not the density of what {sampler} draws. Compare their means and scales (a "
            "variance in place of a standard deviation?), and keep every term that depends on the state or "
            "the parameters."
        )
    if verdict.incomplete:
        return (
            f"{density} allows steps that {sampler} cannot make. It must be -inf unless each entry without "
            f"noise of its own, such as a lagged value, is what {sampler} would make it."
        )
    return None


def filter_findings(
    case: Case, sampled: SampledStates, proposal: Any, move: Callable[..., PyTree] | None
) -> Iterator[Finding]:
    """What is wrong with the densities that a filter's proposal, or its MCMC move, relies on."""
    if getattr(proposal, "sample", None):
        verdict = jax.device_get(_against_proposal(case, sampled, proposal))
        if verdict.wrong or verdict.incomplete:
            yield Finding("proposal", "problem", _WRONG_PROPOSAL)
            return
    if move and case.model.log_transition:
        verdict = jax.device_get(across_states(case, sampled))
        # Leaving out a lagged entry does no harm if the move leaves it alone too.
        if verdict.wrong or (verdict.incomplete and _moves_noiseless_entry(case, sampled, move)):
            yield Finding("transition", "problem", f"The move's `log_target` is wrong. {in_words(verdict)}")


def next_steps(sampled: SampledStates, timeline: Timeline) -> tuple[Array, Array, PyTree]:
    """A key, the number of the coming observation and the states before it, for each of 16 trials."""
    steps, states = rows(sampled[:2], np.arange(MAX_STEPS) % len(sampled.steps))
    steps = jnp.minimum(steps + 1, len(timeline.num_steps) - 1)
    states = jax.vmap(lambda step, own: reset_accumulators(timeline, step, own))(steps, states)
    return jax.random.split(jax.random.key(0), MAX_STEPS), steps, states


def step_law(last: LastStep, x: PyTree) -> Law:
    """The transition from one state."""
    return Law(lambda key: last.sample(key, x), lambda x_next: last.log_density(x_next, x))


@unoptimised_jit("count")
def across_states(case: Case, sampled: SampledStates, count: int = _DRAWS) -> Verdict:
    """Test ``log_transition`` on the steps from two particles, as backward sampling uses it."""
    params, sampled = lax.stop_gradient((case.params, sampled))
    case = case._replace(params=params).silenced()

    def trial(key: Array, step: Array, states: PyTree, is_near: Array) -> Evidence:
        last = case.last_step(step)
        x = rows(states, 0)
        choice_key, key = jax.random.split(key)
        # A narrow transition tells most states apart outright. One that it does not is a harder test.
        x_next = last.sample(choice_key, x)
        vectors = as_vectors(states)
        scores = jax.vmap(lambda other: last.log_density(x_next, other))(states)
        scores = jnp.where((vectors != vectors[:1]).any(axis=1) & ~jnp.isnan(scores), scores, -jnp.inf)
        other = row(states, jnp.where(is_near, jnp.argmax(scores), length_of(states) - 1))
        return compare(key, step_law(last, x), step_law(last, other), count, lambda _: last.taken)

    return judge(jax.vmap(trial)(*next_steps(sampled, case.timeline), jnp.arange(MAX_STEPS) % 2 == 0))


@unoptimised_jit()
def across_parameters(case: Case, sampled: SampledStates, other: PyTree) -> Verdict:
    """Test ``log_transition`` on the steps from one state, under the case's parameters and under others."""
    case = case.silenced()

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        first, second = case.last_step(step), case._replace(params=other).last_step(step)
        x = rows(states, 0)
        return compare(key, step_law(first, x), step_law(second, x), _DRAWS, lambda _: first.taken)

    return judge(jax.vmap(trial)(*next_steps(sampled, case.timeline)))


@unoptimised_jit()
def _against_proposal(case: Case, sampled: SampledStates, proposal: Any) -> Verdict:
    case = case.silenced()

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        last = case.last_step(step)
        x, y = rows(states, 0), row(case.values, step)
        given = x, y, case.params, last.ctx
        proposed = Law(
            lambda key: proposal.sample(key, *given),
            lambda x_next: as_log_density(proposal.log_density(x_next, *given), "log_density"),
        )
        density = case.density_at(step, states)

        # A proposal need not cover the states that the observation rules out.
        def counts(x_next: PyTree) -> Array:
            return last.taken & all_observed(y) & (density(x_next) > -jnp.inf)

        return compare(key, step_law(last, x), proposed, _DRAWS, counts)

    return judge(jax.vmap(trial)(*next_steps(sampled, case.timeline)))


@unoptimised_jit("move")
def _moves_noiseless_entry(case: Case, sampled: SampledStates, move: Callable[..., PyTree]) -> Array:
    def trial(key: Array, step: Array, states: PyTree) -> tuple[Array, Array]:
        law = step_law(case.silenced().last_step(step), rows(states, 0))
        keys = jax.random.split(key, (2, _DRAWS))
        drawn = jax.vmap(law.sample)(keys[0])
        moved = jax.vmap(lambda key, x: move(key, x, law.log_density, case.params))(keys[1], drawn)
        drawn, moved = as_vectors(drawn), as_vectors(moved)
        return (drawn == drawn[:1]).all(axis=0), (moved != drawn).any(axis=0)

    is_noiseless, is_moved = jax.vmap(trial)(*next_steps(sampled, case.timeline))
    return (is_noiseless.all(axis=0) & is_moved.any(axis=0)).any()
