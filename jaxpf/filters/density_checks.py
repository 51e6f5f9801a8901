"""Whether the densities that a proposal or a move relies on describe the samplers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.records import PyTree, row, rows
from jaxpf.engine.invalid import as_log_density
from jaxpf.engine.witnesses import Witnesses
from jaxpf.filters.problem import Problem
from jaxpf.statespace.checking import transitions
from jaxpf.statespace.checking.agreement import Evidence, Failings, Law, as_vectors, compare, judge
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.observations import all_observed, density_or_zero


def density_complaint(problem: Problem, params: PyTree, found: Witnesses) -> str | None:
    """What is wrong with the densities that this filter's proposal or move relies on, if anything."""
    plain = problem.bootstrap
    if getattr(problem.filter.proposal, "sample", None):
        verdict = jax.device_get(_against_proposal(problem.silenced(), params, found))
        if verdict.wrong or verdict.incomplete:
            return (
                "The weights of this proposal are wrong, and so are the results. `log_transition` and the "
                "proposal's `log_density` must be the densities of `transition` and of its `sample`, "
                "constants included, and it must set any entry without noise as `transition` does."
            )
    if problem.filter.move and plain.model.log_transition:
        verdict = jax.device_get(transitions.across_states(plain.model, params, plain.timeline, found))
        # Leaving out a lagged entry does no harm if the move leaves it alone too.
        is_harmless = not (
            verdict.wrong
            or (verdict.incomplete and _moves_noiseless_entry(problem.silenced(), params, found))
        )
        if not is_harmless:
            return f"The move's `log_target` is wrong. {transitions.in_words(verdict)}"
    return None


@unoptimised_jit()
def _against_proposal(problem: Problem, params: PyTree, found: Witnesses) -> Failings:
    plain = problem.bootstrap
    proposal: Any = problem.filter.proposal

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        last = LastStep(plain.model, params, plain.timeline, step)
        y, ctx = row((problem.values, plain.timeline.observations), step)
        x = rows(states, 0)
        proposed = Law(
            lambda key: proposal.sample(key, x, y, params, last.ctx),
            lambda x_next: as_log_density(
                proposal.log_density(x_next, x, y, params, last.ctx), "log_density"
            ),
        )
        density = density_or_zero(plain.model, y, plain.fill_values, states, params, ctx)

        # A proposal need not cover the states that the observation rules out.
        def counts(x_next: PyTree) -> Array:
            return last.taken & all_observed(y) & (density(x_next) > -jnp.inf)

        return compare(key, transitions.step_law(last, x), proposed, transitions.DRAWS, counts)

    return judge(jax.vmap(trial)(*transitions.next_steps(found, plain.timeline)))


@unoptimised_jit()
def _moves_noiseless_entry(problem: Problem, params: PyTree, found: Witnesses) -> Array:
    plain = problem.bootstrap
    kernel: Any = problem.filter.move

    def trial(key: Array, step: Array, states: PyTree) -> tuple[Array, Array]:
        last = LastStep(plain.model, params, plain.timeline, step)
        law = transitions.step_law(last, rows(states, 0))
        keys = jax.random.split(key, (2, transitions.DRAWS))
        drawn = jax.vmap(law.sample)(keys[0])
        moved = jax.vmap(lambda key, x: kernel(key, x, law.log_density, params))(keys[1], drawn)
        drawn, moved = as_vectors(drawn), as_vectors(moved)
        return (drawn == drawn[:1]).all(axis=0), (moved != drawn).any(axis=0)

    is_noiseless, is_moved = jax.vmap(trial)(*transitions.next_steps(found, plain.timeline))
    return (is_noiseless.all(axis=0) & is_moved.any(axis=0)).any()
