"""What a forecast returns."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.display import describe
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree, record, static
from jaxpf.engine.invalid import as_real
from jaxpf.series import frames
from jaxpf.series.clock import Clock

# From one path's states and observations, each with time as its first axis.
PathFunction: TypeAlias = Callable[[PyTree, PyTree], PyTree]


@record
class Prediction:
    """The law of the states, or of the observations, at each future time.

    Attributes:
        mean: The mean, with time as the first axis.
        variance: The variance of each entry.
        quantiles: The quantiles, with axes (time, level).
        paths: Equally weighted draws, with axes (path, time).
    """

    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    paths: PyTree


@record
class Difference:
    """A scenario less the baseline, path by path.

    Attributes:
        mean: The expected effect.
        standard_error: The Monte Carlo error of ``mean``, from the number of paths. It is not the effect's
            uncertainty. That is shown by ``quantiles``, and covers the uncertainty of the parameters only if
            the forecast had a ``posterior``.
        quantiles: The quantiles of the paths' differences, the level being the first axis.
    """

    mean: PyTree
    standard_error: PyTree
    quantiles: PyTree


@record
class Forecast:
    """The future as the model sees it, as `forecast` returns it.

    Attributes:
        states: A `Prediction` of the hidden state.
        observations: A `Prediction` of the reports; None if the model has no ``sample_observation``.
        levels: The levels of the quantiles.
        scenarios: A forecast for each scenario, by name, on the same random numbers.

    >>> import jax, jaxpf as pf
    >>> push = {"push": pf.Scenario(state=lambda x, params, ctx: x + 1)}
    >>> ahead = pf.forecast(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [0.0], 2, scenarios=push)
    >>> round(float(ahead.probability(lambda states, reports: reports[-1] > 0)), 1)
    0.5
    >>> [round(float(effect), 2) for effect in ahead.difference("push").mean]
    [0.6, 0.36]
    """

    states: Prediction
    observations: Prediction | None
    levels: Array
    scenarios: dict[str, "Forecast"]
    _clock: Clock = static()
    _usual_gap: float = static()

    @property
    def times(self) -> np.ndarray:
        """The future times."""
        return self._clock.times

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table by time, of the observations and then the states. Each scenario has its own."""

        def columns(part: Prediction, name: str, names: frames.Names = None) -> dict[str, np.ndarray]:
            return frames.summary_columns(part.mean, part.variance, part.quantiles, self.levels, name, names)

        seen = columns(self.observations, "y", self._clock.columns) if self.observations else {}
        return frames.by_time(self._clock, frames.joined(seen, columns(self.states, "state"), "state_"))

    def probability(self, event: PathFunction) -> PyTree:
        """The chance of an event, as the share of the paths for which it is true.

        Args:
            event: ``(states, observations) ->`` true or false, or an array or pytree of those. It is
                given one path, with time as the first axis.

        Returns:
            A probability for each of the event's entries.
        """
        outcomes = self._map(event)
        if any(leaf.dtype != bool for leaf in jax.tree.leaves(outcomes)):
            raise TypeError(f"An event must be true or false, but the paths gave {describe(outcomes, 0)}.")
        return jax.tree.map(lambda leaf: leaf.mean(axis=0, dtype=float), outcomes)

    def difference(self, scenario: str, statistic: PathFunction | None = None) -> Difference:
        """A scenario's effect: its value of a statistic less the baseline's, path by path.

        The two share their random numbers, so most of the noise cancels.

        Args:
            scenario: A name among `scenarios`.
            statistic: ``(states, observations) ->`` numbers, for one path. By default, the
                observations, or the states if there are none.

        Returns:
            A `Difference`: the mean effect, its standard error and its quantiles.
        """
        if scenario not in self.scenarios:
            raise KeyError(f"There is no scenario {scenario!r}. {suggestion(scenario, self.scenarios)}")
        statistic = statistic or (lambda states, reports: states if reports is None else reports)
        changed = self.scenarios[scenario]._map(statistic)
        baseline = self._map(statistic)
        changes = jax.tree.map(lambda new, old: as_real(new) - as_real(old), changed, baseline)
        return Difference(
            jax.tree.map(lambda leaf: leaf.mean(axis=0), changes),
            jax.tree.map(lambda leaf: leaf.std(axis=0, ddof=1) / len(leaf) ** 0.5, changes),
            jax.tree.map(lambda leaf: jnp.quantile(leaf, self.levels, axis=0), changes),
        )

    def _map(self, function: PathFunction) -> PyTree:
        return jax.vmap(function)(self.states.paths, self.observations and self.observations.paths)

    def __repr__(self) -> str:
        scenarios = f", scenarios={list(self.scenarios)}" if self.scenarios else ""
        span = f"{len(self.times)} times from {self.times[0]:.10g} to {self.times[-1]:.10g}"
        return f"Forecast({span}, paths={describe(self.states.paths, 0)}{scenarios})"
