"""A model's log-likelihood as the objective of a search: its parameters, and the units of a panel."""

import abc
import copy
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxpf.base.names import named
from jaxpf.base.records import PyTree
from jaxpf.checks.precision import coarse_data
from jaxpf.engine.batching import batch_rows
from jaxpf.engine.summaries import pool_replicates
from jaxpf.filters.options import follows_states, is_approximate
from jaxpf.inference.relabelling import relabellings
from jaxpf.inference.target import ParameterSpace, Target
from jaxpf.inference.unit_points import UnitPoints, unit_points
from jaxpf.optimize.objective import Account, Objective
from jaxpf.statespace.constraints import Bounds

# Points are turned into parameters so many at a time, which compiles once.
_CHUNK = 64
_PART_ITERATIONS = 200
# An approximate filter has a bias whatever its noise, so tempering may hide nearly any amount of that.
_MAX_APPROXIMATE_TEMPER = 64.0


class View(NamedTuple):
    """A panel as a search sees it: some units, and a linear map from the search's points to the panel's."""

    points: UnitPoints
    units: np.ndarray
    origin: np.ndarray | None = None
    moves: np.ndarray | None = None

    def whole(self, points: np.ndarray) -> np.ndarray:
        """The panel's points."""
        return points if self.moves is None else self.origin + points @ self.moves


class Likelihood(Objective):
    """What the exact and the estimated likelihoods share.

    Attributes:
        seed: The seed of a search's own random numbers.
        coarseness: Why float32 cannot hold the data, if it cannot.
        view: None unless the data are a panel.
        held: Fixed parameters that are passed as the free ones are, so freeing them compiles nothing.
        is_rough: Whether more precision would be wasted, since other parameters are still far off.
    """

    space: ParameterSpace
    view: View | None = None
    held: tuple[str, ...] = ()
    is_rough = False

    def __init__(
        self, target: Target, seed: list[int], account: Account, max_iterations: float, bar: tqdm | None
    ) -> None:
        super().__init__(target, jnp.result_type(float), account, max_iterations)
        self.seed = seed
        # The synthetic likelihood is no sum over the observations, and its bias shrinks with its noise.
        self.is_synthetic = not follows_states(target.problem.filter)
        self.is_unbiased = self.is_synthetic or not is_approximate(target.problem.filter)
        self._names = target.problem.panel.names if target.problem.panel else ()
        self.coarseness = coarse_data(target.problem.values) if target.problem.timeline else None
        self._bar, self._length = bar, target.problem.length * (not self.is_synthetic)
        self.use_space(target)

    @abc.abstractmethod
    def examine(self, point: np.ndarray) -> None:
        """Raise, with the cause, if the model gives NaN at a point."""

    @abc.abstractmethod
    def refuse_start(self, point: np.ndarray) -> NoReturn:
        """Say why no positive likelihood was found from a start."""

    def start_cheaply(self) -> None:
        """Give rougher values for now, if they cost less."""

    def use_given_particles(self) -> bool:
        """Undo `start_cheaply` if the caller gave a number of particles. False if nothing changes."""
        return False

    def use_space(self, space: ParameterSpace) -> None:
        """Change the free parameters, or the values of the others."""
        view = View(unit_points(space, self._names), np.arange(len(self._names))) if self._names else None
        self._whole = space
        self._look_through(space, view)

    def part(self, space: ParameterSpace, units: np.ndarray, origin: np.ndarray, moves: np.ndarray) -> Self:
        """The sum of some units of a panel, at ``origin + point @ moves``. It shares this one's account."""
        assert self.view is not None
        part = copy.copy(self)
        part._look_through(space, View(self.view.points, units, origin, moves))
        part.suits_bfgs = False
        part.path, part.max_iterations, part.share = [], _PART_ITERATIONS, len(units) / len(self._names)
        return part

    def _look_through(self, space: ParameterSpace, view: View | None) -> None:
        self.space, self.view = space, view
        self.units = view.units if view else np.zeros(1, int)
        self.num_terms = self._length * len(self.units)
        # Noise biases each unit's value, so tempering may hide only what adding them up makes.
        self.max_temper = math.sqrt(len(self.units)) if self.is_unbiased else _MAX_APPROXIMATE_TEMPER

    def arguments(self, points: np.ndarray) -> tuple[PyTree, PyTree]:
        """The arguments of `at_point`: what is fixed, and what varies, for each point and then each unit."""
        if self.view:
            own = self.view.points.of(self.view.whole(points), self.units).astype(self.dtype)
            return self.view.points, (np.tile(self.units, len(points)), np.concatenate(own))
        held = {name: named(self.space.params)[name] for name in self.held}
        held = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(points), 0), held)
        return self.space.params, held | (in_chunks(self.space.free_values, points) if points.size else {})

    @property
    def intervals(self) -> np.ndarray:
        """Which coordinates are the logits of a place between two bounds."""
        kinds = (block.constraint for block in self.space.transform.blocks for _ in range(block.size))
        return np.array(
            [isinstance(kind, Bounds) and math.isfinite(kind.upper - kind.lower) for kind in kinds]
        )

    def relabellings(self, point: np.ndarray) -> np.ndarray:
        """Points at which regimes or components have exchanged their labels."""
        return relabellings(self.space, point)

    def pooled(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimate and its error, from `Values.parts` with axes (..., replicate, unit)."""
        return jax.device_get(pool_replicates(parts, self.is_unbiased))

    def record(self, point: np.ndarray, value: float) -> None:
        """Count an iteration, and show it. The value of a part of a panel is not shown."""
        super().record(point, value)
        if self._bar is not None:
            if self.view is None or self.view.moves is None:
                self._bar.set_postfix_str(self._progress(), refresh=False)
            self._bar.update()

    def _progress(self) -> str:
        return f"{self.stage}, best log-likelihood {max(value for _, value in self.path):.2f}"


def in_chunks(function: Callable[[np.ndarray], PyTree], points: np.ndarray) -> PyTree:
    """A compiled function of a batch of points, for any number of them. Its result may be a pytree."""
    chunks = points.astype(jnp.result_type(float))[batch_rows(len(points), _CHUNK)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *map(function, chunks))
