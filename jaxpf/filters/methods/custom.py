"""A kind of filter written outside the package.

It sees plain arrays and ordinary keys. The engine does the rest, as for its own filters:
resampling, the likelihood, failures, and every algorithm that is built on a filter.
"""

from typing import ClassVar

import chex
import jax.numpy as jnp
from jax import Array

from jaxpf.base.checks import call_traced, require_same_state
from jaxpf.base.columns import assemble, disassemble
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, length_of, record, row, static
from jaxpf.checks.findings import Case
from jaxpf.checks.model import Companions
from jaxpf.engine.feynman_kac import Move, ParticleModel, Start
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.statespace.dynamics import advance, draw_initial
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.observations import log_densities_by_place
from jaxpf.tracing.keys import Seed, root_seed, stock_keys


@record
class Step:
    """What a `FilterKind` is shown of one observation, and the model's own actions on the particles.

    The particles are a pytree like the state, whose leaves have the particle as their first axis.

    Attributes:
        model: The `Model`.
        params: The model's parameters.
        y: The observation. Missing components are NaN.
        ctx: The observation's `Context`.
    """

    model: Model
    params: PyTree
    y: PyTree
    ctx: Context
    _bootstrap: Bootstrap
    _index: Array

    def initial(self, key: Array, num_particles: int) -> PyTree:
        """Draw particles from the model's initial law.

        Args:
            key: A JAX random key.
            num_particles: How many to draw.

        Returns:
            The particles at ``t0``.
        """
        timeline = self._bootstrap.timeline
        return assemble(draw_initial(root_seed(key), self.model, self.params, timeline, num_particles))

    def propagate(self, key: Array, particles: PyTree) -> PyTree:
        """Move the particles to this observation by the model's transition, with any sub-steps and resets.

        Args:
            key: A JAX random key.
            particles: The particles, with the particle as the first axis of every array.

        Returns:
            The particles at the observation's time.
        """
        timeline = self._bootstrap.timeline
        states = _as_columns(particles)
        return assemble(advance(root_seed(key), self.model, self.params, timeline, self._index, states))

    def weigh(self, particles: PyTree) -> Array:
        """Evaluate the observation's log density, without its missing components, for each particle.

        Args:
            particles: The particles, with the particle as the first axis of every array.

        Returns:
            A vector with one value for each particle.
        """
        return self._bootstrap.weigh(_as_columns(particles), self.params, (self.y, self._index))

    def weigh_places(self, particles: PyTree) -> Array:
        """Evaluate the observation's log density at each place, which is its leading axis.

        Args:
            particles: The particles, with the particle as the first axis of every array.

        Returns:
            An array with axes (particle, place).
        """
        return log_densities_by_place(self.model, self.y, _as_columns(particles), self.params, self.ctx)


class FilterKind:
    """The protocol for a filter of your own: subclass it, and pass an instance as ``kind``.

    As it stands it is the bootstrap filter, so override only what differs. The likelihood is unbiased
    if `move` is properly weighted: for a particle x that becomes x' with log weight w, and any f,

        E[exp(w) f(x')] = integral of p(x' | x) p(y | x') f(x') dx'.

    Compiled programs are kept for equal kinds, so hold any settings in a frozen dataclass.

    Attributes:
        particlewise: Set it to True if each particle is treated without regard to the others.
            Iterated filtering and the drawing of paths need that, and refuse a kind without it.
        approximate: Set it to True if `move` is not properly weighted, and leaves the particles equal in
            weight. The engine then never resamples, and the algorithms that promise exactness refuse it.

    References:
        Naesseth, Lindsten and Schon (2015), Nested sequential Monte Carlo methods, ICML.

    >>> import jax, jaxpf as pf
    >>> class Cautious(pf.FilterKind):
    ...     def look_ahead(self, step, particles):
    ...         return step.weigh(particles) / 4
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> round(float(pf.log_likelihood(key, model, {"phi": 0.6}, [1.0], 100_000, kind=Cautious())), 1)
    -1.5
    """

    particlewise: ClassVar[bool] = False
    approximate: ClassVar[bool] = False
    # What is private is for the package's own kinds. This is False for one that gives only a likelihood.
    _follows_states: ClassVar[bool] = True
    # Why the kind may be far from the plain weighting of its particles, if its `extras` let that be judged.
    _causes: ClassVar[str] = ""
    # What to say of a likelihood of zero, in place of naming the observation.
    _when_impossible: ClassVar[str] = ""

    def start(self, key: Array, step: Step, num_particles: int) -> tuple[PyTree, Array]:
        """Draw the initial particles. By default they come from the model's initial law.

        Args:
            key: A JAX random key.
            step: The `Step` of the first observation.
            num_particles: How many to draw.

        Returns:
            The particles at ``t0``, and a vector of their log importance weights.
        """
        return step.initial(key, num_particles), jnp.zeros(num_particles)

    def look_ahead(self, step: Step, particles: PyTree) -> Array | None:
        """Score the particles before resampling, as the auxiliary particle filter does.

        The scores multiply the weights in resampling, and are then divided out.

        Args:
            step: The `Step` of the coming observation.
            particles: The particles at the previous observation.

        Returns:
            A log score for each particle; or None, the default, to resample by the weights alone.
        """
        return None

    def move(self, key: Array, step: Step, particles: PyTree) -> tuple[PyTree, ...]:
        """Propagate the particles to the observation, and weight them.

        Args:
            key: A JAX random key.
            step: The `Step` of the observation.
            particles: The particles at the previous observation, after any resampling.

        Returns:
            The new particles, and what to add to each one's log weight. A dict may follow, which a
            `FilterResult` keeps by step as ``extras``. An entry "ess" in it replaces the usual effective
            sample size.
        """
        moved = step.propagate(key, particles)
        return moved, step.weigh(moved)

    def _for_engine(self, plain: Bootstrap, values: PyTree) -> ParticleModel:
        """This kind as the engine runs it, on the observations ``values``."""
        return Custom(plain.model, plain.timeline, plain.fill_values, row(values, 0), self)

    def _companions(self, model: Model, values: PyTree) -> Companions:
        """The user's functions that this kind calls and a bootstrap filter does not."""
        return {}

    def _explain_invalid(self, seed: Seed, case: Case, count: int) -> str:
        """The cause of a NaN, if it is not to be found by repeating the filter's steps."""
        return ""


@record
class Custom(Bootstrap):
    """A `FilterKind` in the engine's form."""

    first_observation: PyTree
    kind: FilterKind = static()

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles by the kind's `FilterKind.start`, and check their shapes."""
        step = self._step(params, (self.first_observation, jnp.int32(0)))
        key = stock_keys(seed, 0)
        particles, log_weights = call_traced("kind.start", self.kind.start, key, step, num_particles)
        require_same_state(step.initial(key, num_particles), particles, "kind.start")
        return Start(_as_columns(particles), _one_each(log_weights, particles, "kind.start"))

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array | None:
        """The kind's log scores for resampling, if it has any."""
        scores = call_traced(
            "kind.look_ahead", self.kind.look_ahead, self._step(params, inputs), assemble(particles)
        )
        return None if scores is None else _one_each(scores, particles, "kind.look_ahead")

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Propagate and weight the particles by the kind's `FilterKind.move`, and check their shapes."""
        before = assemble(particles)
        after, log_weights, *extras = call_traced(
            "kind.move", self.kind.move, stock_keys(seed, 0), self._step(params, inputs), before
        )
        require_same_state(before, after, "kind.move")
        log_weights = _one_each(log_weights, particles, "kind.move")
        return Move(disassemble(after, particles), log_weights, True, *extras)

    def _step(self, params: PyTree, inputs: Inputs) -> Step:
        y, index = inputs
        return Step(self.model, params, y, row(self.timeline.observations, index), self, index)


def _as_columns(particles: PyTree) -> PyTree:
    return map_without_keys(lambda x: x, particles)


def _one_each(values: Array, particles: PyTree, function: str) -> Array:
    values = jnp.asarray(values, float)
    message = f"`{function}` must give one log weight a particle."
    chex.assert_shape(values, (length_of(particles),), custom_message=message, exception_type=ModelError)
    return values
