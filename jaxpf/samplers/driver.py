"""Running a sampler: the engine's step, in a loop whose length the swarm decides."""

import dataclasses
import warnings
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.columns import assemble
from jaxpf.base.errors import ConvergenceWarning, ModelError, ZeroLikelihoodWarning
from jaxpf.base.records import PyTree, describe, is_traced, tree_bytes
from jaxpf.engine import step as engine
from jaxpf.engine import summaries
from jaxpf.engine.feynman_kac import SwarmModel
from jaxpf.engine.keys import Seed, as_key, root_seed
from jaxpf.engine.settings import Settings
from jaxpf.samplers.results import Outcome, SamplerResult, Steps

_SWARM_COPIES = 3
_LEAST_ESS, _LEAST_ESS_SHARE = 20, 0.01


class Stage(NamedTuple):
    """Where a sampler is. A step takes one among its inputs, and gives the next as its notes."""

    own: Any
    """What only this sampler knows of."""
    row: Any = -1
    """That of the history which the last step fills."""
    resample: Any = False
    over: Any = False
    outcome: Any = Outcome.OK.value
    num_invalid: Any = 0


class Sampler(SwarmModel, Protocol):
    """A Feynman-Kac model over `Carried` particles, whose inputs are a `Stage` and the last `State`."""

    @property
    def suspects(self) -> str:
        """What to blame for a NaN."""

    def first_stage(self, state: engine.SwarmState) -> Stage:
        """The stage before any step."""

    def review(
        self, stage: Stage, state: engine.SwarmState, info: engine.Info
    ) -> tuple[Stage, dict[str, PyTree]]:
        """After a step's weighting: the stage, and its fields of `Steps`."""

    def fields(self, stage: Stage, state: engine.SwarmState) -> dict[str, PyTree]:
        """Its own fields of the result."""


def _noting_collapse(stage: Stage, state: engine.SwarmState) -> Stage:
    """The stage, stalled for good if a few particles have taken all the weight."""
    weights = state.weights
    collapsed = weights.ess < min(_LEAST_ESS, _LEAST_ESS_SHARE * len(weights.log) + 1)
    return stage._replace(outcome=jnp.where(collapsed, Outcome.STALLED, stage.outcome))


def sample(key: Array, sampler: Sampler, settings: Settings, max_steps: int, num_rows: int) -> SamplerResult:
    """Run a sampler. Outside ``jit``, say what went wrong, and trim the history."""
    result, rows, offender = _sample(root_seed(as_key(key)), sampler, settings, max_steps, num_rows)
    if is_traced(result):
        return result
    if result.status == Outcome.INVALID:
        raise ModelError(
            f"{sampler.suspects} at step {result.num_steps - 1}.\n  parameters: {describe(offender, 20)}"
        )
    if result.status:
        category = ZeroLikelihoodWarning if result.status == Outcome.ZERO_LIKELIHOOD else ConvergenceWarning
        warnings.warn(result.message, category, stacklevel=3)
    elif result.num_invalid:
        warnings.warn(
            f"{result.num_invalid} proposals gave NaN, which counted as probability zero. Is a "
            "constraint missing?",
            ConvergenceWarning,
            stacklevel=3,
        )
    history = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[: int(rows)]), result.history)
    return dataclasses.replace(result, history=history)


@jax.jit(static_argnums=(3, 4))
def _sample(root: Seed, sampler: Sampler, settings: Settings, max_steps: int, num_rows: int) -> PyTree:
    def take_step(state: engine.SwarmState, stage: Stage) -> PyTree:
        state = state._replace(resample=stage.resample)
        state, info = engine.step(root, sampler, None, settings, state, (stage, state))
        stage, fields = sampler.review(_noting_collapse(info.notes, state), state, info)
        entry = Steps(**({"log_evidence": state.log_likelihood.value, "ess": info.ess} | fields))
        return state, _typed(stage), entry, jnp.argmax(info.invalid).astype(jnp.int32)

    def go_on(carry: PyTree) -> PyTree:
        state, stage, entry, offender = take_step(*carry[:2])
        return (
            state,
            stage,
            jax.tree.map(lambda rows, new: rows.at[stage.row].set(new), carry[2], entry),
            offender,
        )

    def is_running(carry: PyTree) -> Array:
        return ~carry[1].over & (carry[0].status == engine.Status.OK) & (carry[0].steps_taken < max_steps)

    state = engine.init(root, sampler, None, settings)
    swarm = f"A sampler of {settings.num_particles:,} particles"
    require_room(_SWARM_COPIES * tree_bytes(state), device_bytes(), swarm, "Lower `num_particles`.")
    stage = _typed(sampler.first_stage(state))
    blank = jax.tree.map(
        lambda leaf: jnp.full((num_rows, *leaf.shape), jnp.nan, float),
        jax.eval_shape(take_step, state, stage)[2],
    )
    state, stage, history, offender = lax.while_loop(is_running, go_on, (state, stage, blank, jnp.int32(0)))

    particles, fields = assemble(state.particles.state), sampler.fields(stage, state)
    mean, variance = summaries.moments(state.particles.state, state.weights.scaled)
    fields["log_evidence"] = jnp.where(state.status, state.log_likelihood.value, fields["log_evidence"])
    status = jnp.where(state.status, state.status, jnp.where(stage.over, stage.outcome, Outcome.STEP_LIMIT))
    result = SamplerResult(
        particles=particles,
        log_weights=state.weights.log_normalised,
        mean=mean,
        variance=variance,
        ess=state.weights.ess,
        status=status,
        num_steps=state.steps_taken,
        num_invalid=stage.num_invalid,
        history=history,
        **fields,
    )
    return result, stage.row + 1, jax.tree.map(lambda leaf: leaf[offender], particles)


def _typed(stage: Stage) -> Stage:
    """With the types that a loop's carry keeps."""
    kinds = jnp.int32, bool, bool, jnp.int32, jnp.int32
    return Stage(stage.own, *(jnp.asarray(value, kind) for value, kind in zip(stage[1:], kinds, strict=True)))
