"""A recursion without particles, such as the Kalman filter, as the objective of a search."""

from collections.abc import Callable
from typing import NoReturn, TypeAlias

import jax
import numpy as np
from tqdm import tqdm

from jaxpf.base.compiling import tuned_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.engine.hardware import CPU
from jaxpf.exact.deterministic import is_deterministic, trajectory
from jaxpf.exact.hidden_markov import forward
from jaxpf.exact.kalman import kalman_filter
from jaxpf.exact.solving import LaidOut
from jaxpf.filters.batches import count_workers, run_batches
from jaxpf.filters.problem import Problem, one_particle_of
from jaxpf.inference.likelihood import Likelihood
from jaxpf.inference.target import Target
from jaxpf.inference.unit_points import at_point
from jaxpf.optimize.objective import Account, Values
from jaxpf.statespace.families.finite import Chain
from jaxpf.statespace.families.linear import LinearSystem
from jaxpf.statespace.families.systems import system_behind

Recursion: TypeAlias = Callable[..., PyTree]

_BATCH = 8
# A Gaussian filter's step takes as long as so many particles' for each cube of the state's size.
_STEP_COST = 0.05
# In particle-steps: a value that costs this much gets a core of its own, and BFGS in place of CMA-ES.
_EXPENSIVE = 1e6


def exact_recursion(target: Target) -> Recursion | None:
    """The recursion that is exact for the model, if any is."""
    model = target.problem.typical(target.params)[0].bootstrap.model
    if system_behind(model, LinearSystem):
        return kalman_filter
    if system_behind(model, Chain):
        return forward
    return trajectory if has_one_path(target) else None


def has_one_path(target: Target) -> bool:
    """Whether the state makes no draw, so that one particle gives the exact likelihood."""
    problem, params = target.problem.typical(target.params)
    if problem.timeline is None:
        return False
    return is_deterministic(problem.bootstrap.model, params, problem.timeline.start)


class ExactLikelihood(Likelihood):
    """The log-likelihood that a recursion gives for ``data``, which are the target's as the user has them."""

    def __init__(
        self, recursion: Recursion, target: Target, data: PyTree, max_iterations: int, bar: tqdm
    ) -> None:
        super().__init__(target, [0, 0], Account(CPU.compilation), max_iterations, bar)
        self._solve_alone = lambda point: recursion(target.problem.model, target.at(point), data)
        self._fixed = jax.tree_util.Partial(recursion), jax.device_put(target.problem)
        one, params = target.problem.typical(target.params)
        x = jax.eval_shape(lambda: one_particle_of(one).initial(jax.random.key(0), params))
        size = sum(leaf.size for leaf in jax.tree.leaves(x))
        self._cost_of_one = one.num_steps * _STEP_COST * size ** (1 if recursion is trajectory else 3)
        self._workers = count_workers(one, params)
        self.suits_bfgs = self.cost > _EXPENSIVE

    @property
    def cost(self) -> float:
        """The particle-steps that would take as long as one value."""
        return self._cost_of_one * len(self.units)

    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """The values, which no random number enters."""
        params, varied = self.arguments(points)
        size = 1 if self._cost_of_one > _EXPENSIVE else _BATCH
        results = run_batches(_solved, (*self._fixed, jax.device_put(params)), varied, size, self._workers)
        totals, terms = (field.astype(float).reshape(len(points), -1) for field in results)
        with np.errstate(invalid="ignore"):
            return Values(totals.sum(axis=1), terms, totals)

    def pooled(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The replicates are all alike, and have no error."""
        values = parts[..., 0, :].sum(axis=-1)
        return values, np.zeros_like(values)

    def examine(self, point: np.ndarray) -> None:
        """Outside a batch, the recursion raises with the cause of a NaN, or gives that of each unit."""
        if np.isnan(self.evaluate(point[None]).total[0]):
            for name, cause in getattr(self._solve_alone(point), "failures", {}).items():
                raise ModelError(f"In the unit {name!r}: {cause}")

    def refuse_start(self, point: np.ndarray) -> NoReturn:
        """Say that no positive likelihood was found from a start."""
        start = describe(self.space.at(point))
        raise ValueError(f"The likelihood is zero at the start, {start}, and around it.")


@tuned_jit()
def _solved(recursion: Recursion, problem: Problem, params: PyTree, varied: PyTree) -> PyTree:
    def one(own: PyTree) -> PyTree:
        series, at = at_point(problem, params, own)
        result = recursion(problem.model, at, LaidOut(series.values, series.bootstrap.timeline))
        return result.log_likelihood, result.conditional_log_likelihoods

    return jax.vmap(one)(varied)
