"""Why a run failed, and which rate or matrix was to blame. A run that succeeds compiles none of this."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.compiling import model_jit, unoptimised_jit
from jaxpf.base.display import describe
from jaxpf.base.records import PyTree, choose, is_traced, length_of, row, rows
from jaxpf.checks.data import failure_causes
from jaxpf.checks.findings import Case, Finding
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import ParticleModel
from jaxpf.engine.invalid import MAX_FLOAT32_COUNT, invalid_particles, with_nan
from jaxpf.engine.selection import states_of
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import WHOLE
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.families.systems import HasRequirements, Requirement
from jaxpf.statespace.model import Context
from jaxpf.statespace.timeline import over_interval
from jaxpf.tracing.keys import Seed

# Within an interval a rate may go wrong only by chance, so its steps are tried many times.
_TRIES = 256
_LONGEST_PRINTED = 20


def printed(value: PyTree) -> str:
    """A state, an observation or the parameters, for a message."""
    return describe(jax.tree.map(with_nan, value), _LONGEST_PRINTED)


def where(case: Case, step: int, with_observation: bool = False) -> str:
    """A step and its time, for a message. A Feynman-Kac model has no timeline, and only inputs."""
    y = printed(rows(case.values, step))
    if case.timeline is None:
        return f"at step {step} (inputs {y})"
    times = case.timeline.observations
    time = float(times.t[step]) + float(times.t_remainder[step])
    return f"at step {times.index[step]} (time {time:.12g}{f', observation {y}' * with_observation})"


def invalid(case: Case, headline: str, step: int, before: PyTree, state: str = "", guess: str = "") -> str:
    """The message on a NaN or ``+inf`` on the way from the state ``before`` to an observation.

    It names the coefficient of a ready-made family that was invalid, or else gives the ``guess``.
    """
    if case.timeline is not None:
        guess = f"{guess} {failure_causes(case.model, case.params, case.timeline.start)}".strip()
    cause = guess and f" {guess}"
    if isinstance(getattr(case.model.transition, "__self__", None), HasRequirements):
        initial, *later = jax.device_get(_requirements(case, step, before))
        for found in later if step else [initial, *later]:
            if broken := {rule: each.value for rule, each in found.items() if each.is_broken}:
                cause = "".join(f"\n{rule}, but is {printed(value)}." for rule, value in broken.items())
                break
    state = state and f"\n  state: {state}"
    return f"{headline}.{cause}{state}\n  parameters: {printed(case.params)}"


def limit_advice(*states: PyTree) -> str:
    """A line for an error message, if a limit on counts may be why these states failed."""
    leaves = jax.tree.leaves(states)
    if any(leaf.dtype == np.float32 and (np.abs(leaf) > MAX_FLOAT32_COUNT / 2).any() for leaf in leaves):
        return (
            "\nfloat32 holds counts exactly only below 16,777,216, and larger ones are made NaN. Keep them "
            "as integers, as pf.compartment_model does, or turn on jax_enable_x64."
        )
    if any(with_nan(leaf) is not leaf for leaf in leaves):
        return "\nAn integer stands for NaN here: a rate or size was invalid, or a count too big."
    return ""


def recursion_findings(case: Case, terms: Array, state_before: Callable[[int], PyTree]) -> Iterator[Finding]:
    """A recursion's first conditional log-likelihood that is NaN or ``+inf``, or else ``-inf``."""
    if is_traced(terms) or np.isfinite(terms).all():
        return
    if (is_invalid := ~(np.asarray(terms) < np.inf)).any():
        step = int(is_invalid.argmax())
        headline = f"The recursion met NaN or +inf {where(case, step)}"
        guess = "`log_observation` returned it, or was given it."
        yield Finding("running", "problem", invalid(case, headline, step, state_before(step), guess=guess))
    else:
        place = where(case, int(np.isneginf(terms).argmax()))
        message = f"No state can explain the observation {place}, so the log-likelihood is -inf."
        yield Finding("likelihood", "problem", message)


def gaussian_findings(case: Case, result: Any) -> Iterator[Finding]:
    """The first NaN of a Kalman filter."""
    if not is_traced(result) and np.isnan(result.log_likelihood):
        step = int(np.isnan(result.conditional_log_likelihoods).argmax())
        headline = f"The Kalman filter met NaN {where(case, step)}"
        guess = (
            "A coefficient is not finite, a covariance is not positive definite, or there is no mode that "
            "the working precision can resolve."
        )
        origin = jax.tree.map(jnp.zeros_like, row(result.mean, 0))
        yield Finding("running", "problem", invalid(case, headline, step, origin, guess=guess))


def simulation_findings(case: Case, initial: PyTree, states: PyTree, t0: float) -> Iterator[Finding]:
    """The first NaN or ``+inf`` of a simulation, whose observations are the case's."""
    bad_states = np.asarray(invalid_particles(states))
    bad = bad_states | np.asarray(invalid_particles(case.values))
    if invalid_particles(rows(initial, None))[0]:
        step, state, headline = 0, initial, f"`initial` returned NaN or +inf at t0 = {t0:.15g}"
    elif bad.any():
        step = int(bad.argmax())
        function = "transition" if bad_states[step] else "sample_observation"
        state, headline = row(states, step), f"`{function}` returned NaN or +inf {where(case, step)}"
    else:
        return
    message = invalid(case, headline, step, row(states, step - 1) if step else initial, printed(state))
    yield Finding("running", "problem", message + limit_advice(initial, states))


class Offender(NamedTuple):
    """The first step of a filter at which some particles were invalid, and one of those particles."""

    step: Array
    number: Array
    before: PyTree
    after: PyTree
    log_potential: Array
    invalid_before: Array
    invalid_after: Array
    unscored: Array
    """Whether the fault is in a look-ahead or a priority."""
    bad_start: Array
    """Whether it is in the initial weights."""


@model_jit()
def find_offender(
    root: Seed, model: ParticleModel, inputs: PyTree, params: PyTree, settings: Settings, resumed: PyTree
) -> Offender:
    """Run a filter again as far as its first NaN or ``+inf``: from the start, or from a `FilterState`."""
    shards = settings.shards

    def search(resumed: engine.FilterState | None) -> Offender:
        start = engine.init(root, model, params, settings) if resumed is None else resumed

        def take_step(state: engine.FilterState) -> tuple[engine.FilterState, Offender]:
            step = state.steps_taken - start.steps_taken
            moved, info = engine.step(root, model, params, settings, state, row(inputs, step))
            return moved, _offender(step, state, moved, info, start.status == engine.Status.INVALID)

        def is_clean(carry: tuple[engine.FilterState, Offender]) -> Array:
            state, offender = carry
            unfinished = state.steps_taken < start.steps_taken + length_of(inputs)
            return unfinished & (shards.sum(offender.number) == 0) & ~offender.bad_start

        nobody = jax.tree.map(jnp.zeros_like, jax.eval_shape(take_step, start)[1])
        found = shards.gather(lax.while_loop(is_clean, lambda carry: take_step(carry[0]), (start, nobody))[1])
        return row(found, jnp.argmax(found.number))._replace(number=found.number.sum())

    return shards.run(search, WHOLE, (None if resumed is None else engine.state_layout(shards),), resumed)


def _offender(
    step: Array, before: engine.FilterState, after: engine.FilterState, info: engine.Info, bad_start: Array
) -> Offender:
    unscored = info.selection.invalid_scores
    unscored = jnp.zeros_like(info.invalid) if unscored is None else unscored
    particle = jnp.argmax(info.invalid)
    suspects = row(before.particles, jnp.argmax(unscored)), row(info.selection.parents, particle)
    parent = choose(unscored.any(), *suspects)
    return Offender(
        step=step,
        number=jnp.where(unscored.any(), unscored, info.invalid).sum(),
        before=assemble(states_of(parent)),
        after=assemble(row(states_of(after.particles), particle)),
        log_potential=info.log_potentials[particle],
        invalid_before=invalid_particles(rows(parent, None))[0],
        invalid_after=invalid_particles(after.particles)[particle],
        unscored=unscored.any(),
        bad_start=bad_start,
    )


@unoptimised_jit()
def _requirements(case: Case, index: Any, x: PyTree) -> list[dict[str, Requirement]]:
    model, params, timeline, _ = case
    system: HasRequirements = model.transition.__self__  # type: ignore[attr-defined]

    def try_interval(key: Array) -> dict[str, Requirement]:
        def take_step(step: Array, ctx: Context, carry: PyTree) -> PyTree:
            x, found = carry
            is_over = invalid_particles(rows(x, None))[0]
            for each in found.values():
                is_over |= each.is_broken
            found = choose(is_over, found, system.requirements("transition", x, params, ctx))
            return case.silenced().model.transition(jax.random.fold_in(key, step), x, params, ctx), found

        blank = jax.tree.map(jnp.zeros_like, system.requirements("transition", x, params, timeline.start))
        return over_interval(timeline, index, take_step, (reset_accumulators(timeline, index, x), blank))[1]

    tries = jax.vmap(try_interval)(jax.random.split(jax.random.key(0), _TRIES))
    return [
        system.requirements("initial", x, params, timeline.start),
        {rule: row(each, jnp.argmax(each.is_broken)) for rule, each in tries.items()},
        system.requirements("observation", x, params, row(timeline.observations, index)),
    ]
