"""Running a sampler: the engine's step, in a loop whose length the particles decide.

An adaptive sampler chooses its next target from the particles that it has, so its steps cannot be scanned
over known inputs. Each step is given a `Stage`, which says where the sampler is, and makes the next one.
"""

import dataclasses
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import allowing_nan, full_precision, tuned_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ConvergenceWarning, ModelError, ZeroLikelihoodWarning, warn
from jaxpf.base.records import PyTree, is_traced, rows, tree_bytes
from jaxpf.engine import step as engine
from jaxpf.engine import summaries
from jaxpf.engine.feynman_kac import ParticleModel
from jaxpf.engine.settings import Settings
from jaxpf.engine.step import FilterState, Info
from jaxpf.samplers.results import Outcome, SamplerResult, Steps
from jaxpf.tracing.keys import Seed, as_key, root_seed

# A move holds the particles, their proposals and its result.
_PARTICLE_COPIES = 3
_MIN_ESS = 20
_MIN_ESS_SHARE = 0.01


class Stage(NamedTuple):
    """Where a sampler is. A step takes one among its inputs, and gives the next as its notes."""

    own: PyTree
    """What only this sampler knows of."""
    row: Array | int = -1
    """The row of the history that the last step fills."""
    resample: Array | bool = False
    over: Array | bool = False
    outcome: Array | int = Outcome.OK.value
    num_invalid: Array | int = 0


StepInputs: TypeAlias = tuple[Stage, FilterState]
Fields: TypeAlias = dict[str, PyTree]


class SmcSampler(ParticleModel):
    """A Feynman-Kac model over `Carried` particles, whose inputs are a `Stage` and the last `FilterState`."""

    suspects: ClassVar[str]
    """What to blame for a NaN."""

    def first_stage(self, state: FilterState) -> Stage:
        """The stage before any step."""
        return Stage(None)

    def review(self, stage: Stage, state: FilterState, info: Info) -> tuple[Stage, Fields]:
        """After a step's weighting: the stage, and its fields of `Steps`."""
        raise NotImplementedError

    def fields(self, stage: Stage, state: FilterState) -> Fields:
        """The sampler's own fields of the result. The default evidence is the mean weights' product."""
        return {}


@allowing_nan
def sample(key: Array, sampler: SmcSampler, settings: Settings, max_steps: int, length: int) -> SamplerResult:
    """Run a sampler with a history of ``length`` rows. Outside ``jit``, trim it, and say what went wrong."""
    result, filled, offender = _sample(root_seed(as_key(key)), sampler, settings, max_steps, length)
    if is_traced(result):
        return result
    if result.status == Outcome.INVALID:
        where = f"at step {result.num_steps - 1}.\n  parameters: {describe(offender, 20)}"
        raise ModelError(f"{sampler.suspects} {where}")
    if result.status:
        category = ZeroLikelihoodWarning if result.status == Outcome.ZERO_LIKELIHOOD else ConvergenceWarning
        warn(result.message, category)
    elif result.num_invalid:
        cause = f"{result.num_invalid} proposals gave NaN, which counted as probability zero."
        warn(f"{cause} Is a constraint missing?", ConvergenceWarning)
    history = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[: int(filled)]), result.history)
    return dataclasses.replace(result, history=history)


@tuned_jit("max_steps", "length")
@full_precision
def _sample(root: Seed, sampler: SmcSampler, settings: Settings, max_steps: int, length: int) -> PyTree:
    def take_step(state: FilterState, stage: Stage) -> PyTree:
        state = state._replace(resample=jnp.asarray(stage.resample))
        state, info = engine.step(root, sampler, None, settings, state, (stage, state))
        # A sampler has stalled for good once a few particles have taken all the weight.
        has_collapsed = state.weights.ess < min(_MIN_ESS, _MIN_ESS_SHARE * settings.num_particles + 1)
        stage = info.notes._replace(outcome=jnp.where(has_collapsed, Outcome.STALLED, info.notes.outcome))
        stage, fields = sampler.review(stage, state, info)
        entry = Steps(**({"log_evidence": state.log_likelihood.value, "ess": info.ess} | fields))
        return state, _typed(stage), entry, jnp.argmax(info.invalid).astype(jnp.int32)

    def go_on(carry: PyTree) -> PyTree:
        state, stage, history, _ = carry
        state, stage, entry, offender = take_step(state, stage)
        history = jax.tree.map(
            lambda old, new: old.at[stage.row].set(jnp.asarray(new, old.dtype)), history, entry
        )
        return state, stage, history, offender

    def is_running(carry: PyTree) -> Array:
        state, stage, _, _ = carry
        return ~stage.over & (state.status == engine.Status.OK) & (state.steps_taken < max_steps)

    state = engine.init(root, sampler, None, settings)
    what = f"A sampler of {settings.num_particles:,} particles"
    require_room(_PARTICLE_COPIES * tree_bytes(state), device_bytes(), what, "Lower `num_particles`.")
    stage = _typed(sampler.first_stage(state))
    _, _, entry, _ = jax.eval_shape(take_step, state, stage)
    blank = jax.tree.map(lambda leaf: jnp.full((length, *leaf.shape), jnp.nan, float), entry)
    state, stage, history, offender = lax.while_loop(is_running, go_on, (state, stage, blank, jnp.int32(0)))

    particles = assemble(state.particles.state)
    mean, variance = summaries.moments(state.particles.state, state.weights.scaled)
    fields = sampler.fields(stage, state)
    evidence = state.log_likelihood.value
    fields["log_evidence"] = jnp.where(state.status, evidence, fields.get("log_evidence", evidence))
    status = jnp.where(state.status, state.status, jnp.where(stage.over, stage.outcome, Outcome.STEP_LIMIT))
    result = SamplerResult(
        particles=particles,
        log_weights=state.weights.log_normalised,
        mean=mean,
        variance=variance,
        ess=state.weights.ess,
        status=status,
        num_steps=state.steps_taken,
        num_invalid=jnp.asarray(stage.num_invalid),
        history=history,
        **fields,
    )
    return result, stage.row + 1, rows(particles, offender)


def _typed(stage: Stage) -> Stage:
    """A stage with the types that a loop's carry keeps."""
    kinds = jnp.int32, bool, bool, jnp.int32, jnp.int32
    return Stage(stage.own, *(jnp.asarray(value, kind) for value, kind in zip(stage[1:], kinds, strict=True)))
