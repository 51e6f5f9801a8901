"""The guided and auxiliary filters, which see the observation sooner than the bootstrap filter does.

A *proposal* draws the next state with the observation in view, and the weight makes up for
it. A *look-ahead* resamples the parents by how well they are expected to explain it: the
auxiliary filter (Pitt and Shephard 1999). With both optimal, all weights are equal.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import require_same_state
from jaxpf.base.records import PyTree, length_of, record, row, static
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import as_log_density, guard_counts, log_density_from
from jaxpf.engine.quasi_random import part_seed
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_log_density, map_particles, map_without_keys
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.filters.methods.laplace import TiltedKernel, predictive_densities, propose_gaussian
from jaxpf.statespace.dynamics import LastStep, advance, reset_accumulators, sub_step_seed
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.observations import all_observed, any_observed, density_of
from jaxpf.tracing.keys import Seed
from jaxpf.tracing.platforms import branch


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Proposal:
    """A way to draw the next state that sees the observation, written for one particle.

    A particle that it takes from x to x' is weighted by p(x' | x) p(y | x') / q(x' | x, y), where q is
    its density. That makes the guided filter.

    It must be able to reach every state that the model can, and needs the model's
    ``log_transition``. With ``max_dt``, it makes the last sub-step of each interval.

    Attributes:
        sample: ``(key, x, y, params, ctx) -> x_next``.
        log_density: ``(x_next, x, y, params, ctx) -> scalar``, constants included.
        sample_initial: ``(key, y, params, ctx) -> x`` at ``t0``, given the first observation.
        log_initial: ``(x, y, params, ctx) -> scalar``, its density. The model needs one too.
        allow_missing: Whether these functions cope with NaN in ``y``. If not, the model's own
            transition is used for a partly missing observation, as for a wholly missing one.

    References:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for Bayesian
        filtering, Statistics and Computing 10.

    >>> import jax, jaxpf as pf
    >>> def law(x, y, params):
    ...     return pf.random.Normal((params["phi"] * x + y) / 2, 0.5**0.5)
    >>> proposal = pf.Proposal(
    ...     sample=lambda key, x, y, params, ctx: law(x, y, params).sample(key),
    ...     log_density=lambda x_next, x, y, params, ctx: law(x, y, params).log_prob(x_next),
    ... )
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> round(float(pf.log_likelihood(key, model, {"phi": 0.6}, [1.0], 1, proposal=proposal)), 4)
    -1.5155
    """

    sample: Callable[[Array, PyTree, PyTree, PyTree, Context], PyTree] | None = None
    log_density: Callable[[PyTree, PyTree, PyTree, PyTree, Context], Array] | None = None
    sample_initial: Callable[[Array, PyTree, PyTree, Context], PyTree] | None = None
    log_initial: Callable[[PyTree, PyTree, PyTree, Context], Array] | None = None
    allow_missing: bool = False

    def __post_init__(self) -> None:
        for first, second in (("sample", "log_density"), ("sample_initial", "log_initial")):
            functions = [getattr(self, first), getattr(self, second)]
            if not all(map(callable, functions)) and functions != [None, None]:
                raise TypeError(
                    f"A proposal's `{first}` and `{second}` must both be functions, or both None."
                )
        if self.sample is None and self.sample_initial is None:
            raise TypeError("A proposal needs `sample` and `log_density`, or the two for the initial state.")

    @classmethod
    def independent(
        cls,
        sample: Callable[[Array, PyTree, PyTree, Context], PyTree],
        log_density: Callable[[PyTree, PyTree, PyTree, Context], Array],
        **others: Any,
    ) -> "Proposal":
        """A proposal from the observation alone: the same two functions, without the argument ``x``.

        Args:
            sample: ``(key, y, params, ctx) -> x_next``.
            log_density: ``(x_next, y, params, ctx) -> scalar``.
            **others: The remaining fields.

        Returns:
            A `Proposal` that ignores the previous state.

        >>> import jaxpf as pf
        >>> near_y = pf.Proposal.independent(
        ...     sample=lambda key, y, params, ctx: pf.random.Normal(y, 1).sample(key),
        ...     log_density=lambda x, y, params, ctx: pf.random.Normal(y, 1).log_prob(x),
        ... )
        """
        return cls(_WithoutState(sample), _WithoutState(log_density), **others)


@dataclasses.dataclass(frozen=True)
class _WithoutState:
    function: Callable[..., PyTree]

    def __call__(self, first: PyTree, x: PyTree, *others: PyTree) -> PyTree:
        return self.function(first, *others)


@record
class Guided(Bootstrap):
    """A filter with a proposal or a look-ahead, each either the user's or named."""

    first_observation: PyTree
    proposal: Proposal | str | None = static()
    lookahead: Callable[..., Array] | str | None = static()

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles, with the first observation in view if the proposal can."""
        plain = functools.partial(super().start, seed, params, num_particles)
        if getattr(self.proposal, "sample_initial", None) is None:
            return plain()
        y = self.first_observation
        draw = functools.partial(_propose_initial, self.proposal, self.model, y, params, self.timeline.start)
        return lax.cond(
            self._can_guide(y),
            lambda: Start(*map_particles(draw, seed, num_particles)),
            lambda: Start(plain().particles, jnp.zeros(num_particles)),
        )

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array | None:
        """Each particle's log score for the coming observation; zeros if that is missing."""
        if self.lookahead is None:
            return None
        y, index = inputs
        states, params = lax.stop_gradient((states_of(particles), params))
        ctx = row(self.timeline.observations, index)

        def scores() -> Array:
            if not callable(guess := self.lookahead):
                kernel = self._kernel(states, params, inputs)
                return predictive_densities(kernel, reset_accumulators(self.timeline, index, states))
            values = map_without_keys(lambda x: as_log_density(guess(y, x, params, ctx), "lookahead"), states)
            # A function that cannot read a partly missing observation has no opinion.
            return jnp.where(~all_observed(y) & jnp.isnan(values).any(), 0, values)

        return branch(any_observed(y), scores, lambda: jnp.zeros(length_of(states)))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Propagate the particles and weight them."""
        return self.move_in_stages(seed, particles, params, inputs)[1]

    def move_in_stages(
        self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs
    ) -> tuple[PyTree, Move]:
        """The particles before the interval's last step, and the result of `move`."""
        y, index = inputs
        before = advance(part_seed(seed, 0), self.model, params, self.timeline, index, particles, True)
        is_one_step = self.model.max_dt is None
        last_seed = part_seed(seed, 1) if is_one_step else sub_step_seed(seed, 1, self.timeline, index, None)
        after, log_ratios = self.propose(last_seed, before, params, inputs)
        # The observation's density need not be defined at a state that the model cannot reach.
        potentials = log_ratios + self.weigh(after, params, inputs)
        potentials = jnp.where(log_ratios == -jnp.inf, -jnp.inf, potentials)
        return before, Move(after, potentials, self.informative(y))

    def informative(self, y: PyTree) -> Array | bool:
        """False if the step's weights are all 1."""
        return any_observed(y)

    def propose(self, seed: Seed, before: PyTree, params: PyTree, inputs: Inputs) -> tuple[PyTree, Array]:
        """The particles after the last step, and the log ratios of the transition to the proposal."""
        y, index = inputs
        last = LastStep(self.model, params, self.timeline, index)
        size = length_of(before)

        def plain() -> tuple[PyTree, Array]:
            return map_particles(last.sample, seed, size, before), jnp.zeros(size)

        def guided() -> tuple[PyTree, Array]:
            if isinstance(self.proposal, str):
                kernel = self._kernel(before, params, inputs)
                return propose_gaussian(seed, kernel, before, exact=self.proposal == "optimal")
            return _propose_next(self.proposal, last, y, params, seed, before)

        if getattr(self.proposal, "sample", self.proposal) is None:
            return plain()
        return branch(self._can_guide(y) & last.taken, guided, plain)

    def _can_guide(self, y: PyTree) -> Array:
        return any_observed(y) if getattr(self.proposal, "allow_missing", True) else all_observed(y)

    def _kernel(self, particles: PyTree, params: PyTree, inputs: Inputs) -> TiltedKernel:
        y, index = inputs
        ctx = row(self.timeline.observations, index)
        density = density_of(self.model, y, self.fill_values, particles, params, ctx)
        return TiltedKernel(LastStep(self.model, params, self.timeline, index).sample, density)


def _propose_next(
    proposal: Any, last: LastStep, y: PyTree, params: PyTree, seed: Seed, before: PyTree
) -> tuple[PyTree, Array]:
    """The next states from a user's proposal, and the log ratios of the transition to it."""

    def sample(key: Array, x: PyTree) -> PyTree:
        x_next = guard_counts(lambda key, x: proposal.sample(key, x, y, params, last.ctx), key, x)
        require_same_state(x, x_next, "proposal.sample")
        return x_next

    def log_ratio(pair: tuple[PyTree, PyTree]) -> Array:
        proposed = as_log_density(proposal.log_density(*pair, y, params, last.ctx), "proposal.log_density")
        return _log_ratio(last.log_density(*pair), proposed)

    after = map_particles(sample, seed, length_of(before), before)
    return after, map_log_density(log_ratio, (after, before))


def _propose_initial(
    proposal: Any, model: Model, y: PyTree, params: PyTree, ctx: Context, key: Array
) -> tuple[PyTree, Array]:
    """One particle's initial state, and the log ratio of the initial law to the proposal."""
    assert model.log_initial is not None
    x = guard_counts(lambda key: proposal.sample_initial(key, y, params, ctx), key)
    require_same_state(model.initial(key, params, ctx), x, "proposal.sample_initial")
    wanted = log_density_from("log_initial", model.log_initial, x, params, ctx)
    proposed = as_log_density(proposal.log_initial(x, y, params, ctx), "proposal.log_initial")
    return x, _log_ratio(wanted, proposed)


def _log_ratio(wanted: Array, proposed: Array) -> Array:
    # An infinite density would pass for a weight of zero.
    return jnp.where(proposed == jnp.inf, jnp.nan, wanted - proposed)
