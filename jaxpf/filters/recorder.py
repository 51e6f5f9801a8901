"""What a filter keeps from each step."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxpf.base.checks import call_traced
from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, is_traced, record, row, static, structure
from jaxpf.engine import summaries
from jaxpf.engine.invalid import as_real, invalid_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import FilterState, Info, Status
from jaxpf.engine.vectorise import map_particles
from jaxpf.filters import diagnostics
from jaxpf.filters.methods.rao_blackwellised import state_moments
from jaxpf.filters.options import METHODS, chosen, is_approximate, looks_ahead
from jaxpf.filters.problem import Problem
from jaxpf.filters.results import FilterResult, History
from jaxpf.filters.spatial.ensemble import Ensemble
from jaxpf.statespace.dynamics import advance
from jaxpf.statespace.observations import draw_like
from jaxpf.tracing.keys import Purpose, Seed, child_seed, particle_keys, seed_for


@record
class Saving:
    """Which of the optional fields of `FilterResult` to fill."""

    levels: np.ndarray | Array | None
    predictions: bool = static()
    statistic: Callable[[PyTree, Array], PyTree] | None = static()
    history: bool = static()
    diagnostics: bool = static()

    def require_possible(self, problem: Problem) -> None:
        """Refuse what would bring sharded particles together, or what assumes independent draws."""
        settings = problem.settings
        if is_approximate(problem.filter) and (self.history or self.diagnostics):
            raise ValueError(
                "`history` and `diagnostics` follow each particle's one parent, which an approximate filter "
                "lacks. For a standard error, repeat the filter with other keys."
            )
        if self.diagnostics and settings.quasi_random:
            raise ValueError(
                "`diagnostics` assumes independent draws and particles that keep their order, so it does not "
                "go with `quasi_random`. For a standard error, repeat the filter with other keys."
            )
        asked = {"quantiles": self.levels is not None, "statistic": self.statistic}
        asked |= {"history": self.history, "diagnostics": self.diagnostics}
        if settings.shards.count > 1 and (name := next(filter(asked.get, asked), None)):
            raise ValueError(f"`{name}` needs all particles on one device, so it does not go with `mesh`.")


def as_levels(levels: ArrayLike | None) -> np.ndarray | Array | None:
    """Quantile levels as a vector, or None."""
    if levels is None or is_traced(levels):
        return levels if levels is None else jnp.atleast_1d(jnp.asarray(levels, float))
    vector = np.atleast_1d(np.asarray(levels, float))
    if vector.ndim != 1 or not ((vector >= 0) & (vector <= 1)).all():
        raise ValueError(f"`quantiles` must be a list of levels from 0 to 1, not {levels!r}.")
    return vector


@dataclasses.dataclass(frozen=True)
class Recorder:
    """The observer that fills a `FilterResult`."""

    saving: Saving
    root: Seed
    problem: Problem
    params: PyTree

    def start(self, state: FilterState) -> PyTree:
        """The family tree and the tally of errors, if they are wanted."""
        if not self.saving.diagnostics:
            return None
        size = self.problem.settings.num_particles
        return diagnostics.unrelated(size), diagnostics.start_tally(size)

    def observe(
        self, memory: PyTree, before: FilterState, after: FilterState, info: Info
    ) -> tuple[PyTree, PyTree]:
        """One step's fields."""
        saving = self.saving
        states = states_of(after.particles)
        weights = after.weights
        shards = self.problem.settings.shards
        saved: dict[str, PyTree] = {
            "conditional_log_likelihoods": info.log_increment,
            "ess": info.ess,
            "resampled": after.resample,
        }
        integrated = self.problem.filter.rao_blackwellised
        saved["mean"], saved["variance"] = state_moments(after.particles, weights.scaled, integrated, shards)
        if isinstance(self.problem.filter.kind, Ensemble):
            # Far from zero the sum loses digits. Beside an ensemble's update, a second pass costs little.
            first = saved["mean"]
            rest = jax.tree.map(lambda x, mean: x.astype(mean.dtype) - mean[None], assemble(states), first)
            shift, saved["variance"] = summaries.moments(rest, weights.scaled)
            saved["mean"] = jax.tree.map(jnp.add, first, shift)
        if looks_ahead(self.problem.filter):
            saved |= {"resampled": info.selection.resampled, "lookahead_ess": info.selection.ess}
        if self.problem.filter.kind and info.notes is not None:
            saved |= {"extras": info.notes, "ess": info.notes.get("ess", info.ess)}
        if is_approximate(self.problem.filter):
            # Each step ends with equal weights, as after resampling.
            saved["resampled"] = jnp.array(True)
        if self.problem.settings.drop_invalid:
            unscored = info.selection.invalid_scores
            dropped = info.invalid.sum() + (0 if unscored is None else unscored.sum())
            saved["num_invalid"] = shards.sum(dropped)
        if saving.levels is not None:
            saved["quantiles"] = summaries.quantiles(states, weights.scaled, jnp.asarray(saving.levels))
        if saving.statistic is not None:
            saved["statistic"] = call_traced(
                "statistic", saving.statistic, assemble(states), weights.normalised
            )
        if saving.history:
            saved["history"] = History(assemble(states), weights.log_normalised, info.selection.ancestors)
        has_pit = saving.diagnostics and getattr(self.problem.model, "sample_observation", None) is not None
        if saving.predictions or has_pit:
            predicted = self._predicted(before, after, info)
            if saving.predictions:
                saved["predicted_mean"], saved["predicted_variance"] = summaries.moments(*predicted, shards)
            if has_pit:
                saved["pit"] = self._transform(*predicted, before.steps_taken)
        if saving.diagnostics:
            tree = diagnostics.descend(memory[0], info.selection.ancestors, before.steps_taken)
            memory = tree, diagnostics.tally_selection(memory[1], lax.stop_gradient(info.selection))
            saved["steps_to_common_ancestor"] = diagnostics.steps_to_common_ancestor(tree, before.steps_taken)
            saved["entropy"] = jax.scipy.special.entr(weights.normalised).sum()
        return memory, saved

    def result(self, state: FilterState, memory: PyTree, saved: dict[str, PyTree]) -> FilterResult:
        """The result of a finished run."""
        if looks_ahead(self.problem.filter):
            # Whether a step's particles were resampled was decided a step later. The last has no look-ahead.
            saved["resampled"] = jnp.append(saved["resampled"][1:], state.resample)
            saved["lookahead_ess"] = jnp.append(saved["lookahead_ess"][1:], saved["ess"][-1])
        if self.saving.diagnostics:
            error = diagnostics.standard_error(memory[1], lax.stop_gradient(state.weights))
            saved["log_likelihood_error"] = jnp.where(state.status == Status.OK, error, jnp.nan)
            saved["distinct_ancestors"] = diagnostics.distinct_ancestors(memory[0], self.problem.length)
        return FilterResult(
            log_likelihood=state.log_likelihood.value,
            particles=assemble(states_of(state.particles)),
            log_weights=state.weights.log_normalised,
            status=state.status,
            failed_step=state.failed_step,
            levels=jax.tree.map(jnp.asarray, self.saving.levels),
            **saved,
        )

    def _predicted(self, before: FilterState, after: FilterState, info: Info) -> tuple[PyTree, Array]:
        """Weighted particles from the state's law given only the earlier observations."""
        problem = self.problem
        if not chosen(problem.filter, METHODS) and info.selection.invalid_scores is None:
            return after.particles, jnp.where(info.invalid, 0, jnp.exp(info.selection.log_weights))
        if problem.timeline is None:
            log_weights = jnp.where(info.invalid, -jnp.inf, info.selection.log_weights)
            largest = problem.settings.shards.max(lax.stop_gradient(log_weights).max())
            return after.particles, jnp.exp(log_weights - largest)
        # These particles have seen the observation, so the earlier ones are moved again, blind.
        seed = problem.settings.shards.own(seed_for(self.root, Purpose.PREDICT, before.steps_taken))
        states = states_of(before.particles)
        model = problem.bootstrap.model
        moved = advance(seed, model, self.params, problem.timeline, before.steps_taken, states)
        return moved, jnp.where(invalid_particles(moved), 0, before.weights.scaled)

    def _transform(self, states: PyTree, weights: Array, index: Array) -> PyTree:
        """Each component's predictive distribution function at its value. Ties are split at random."""
        plain = self.problem.bootstrap
        y, ctx = row((self.problem.values, plain.timeline.observations), index)
        seed = seed_for(self.root, Purpose.OBSERVE, index)
        leaves = jax.tree.leaves(y)
        keys = jax.random.split(particle_keys(child_seed(seed, 0), 0), len(leaves))
        ties = structure(y).unflatten(map(jax.random.uniform, keys, map(jnp.shape, leaves)))

        def rank(key: Array, x: PyTree) -> PyTree:
            return jax.tree.map(_rank, draw_like(y, plain.model, key, x, self.params, ctx), y, ties)

        return summaries.moments(map_particles(rank, child_seed(seed, 1), len(weights), states), weights)[0]


def _rank(drawn: Array, value: Array, tie: Array) -> Array:
    below = jnp.where(drawn == value, tie, (drawn < value).astype(tie.dtype))
    return jnp.where(jnp.isnan(value) | jnp.isnan(as_real(drawn)), jnp.nan, below)
