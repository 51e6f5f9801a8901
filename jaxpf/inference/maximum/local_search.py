"""The searches that follow one point and give standard errors, and the choice between them.

Values suit every model, but the curvature takes as many of them as the parameters squared. A gradient
gives it more cheaply, but is wrong where a parameter acts through a discrete draw or a threshold.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from tqdm import tqdm

from jaxpf.base.errors import ModelError
from jaxpf.base.nans import allowing_nan
from jaxpf.engine.hardware import hardware
from jaxpf.engine.keys import Seed
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.quasi_choice import dimensions_of
from jaxpf.inference.dependence import Dependence, dependence_of
from jaxpf.inference.maximum.ascent import GradientAscent, NoGradientError
from jaxpf.inference.maximum.by_values import conclude
from jaxpf.inference.maximum.fit import Estimate
from jaxpf.inference.maximum.if2 import Iterate
from jaxpf.inference.maximum.objective import Effort, Evaluation, Scores
from jaxpf.inference.maximum.scoring import climb_by_scoring
from jaxpf.inference.maximum.verdict import INTERRUPTED, Verdict, judge
from jaxpf.inference.member_points import member_points
from jaxpf.inference.search.by_members import search_for
from jaxpf.inference.search.filters import FilterObjective
from jaxpf.inference.search.response_surface import MOST_NOISE, fewest_points
from jaxpf.inference.search.search import Search
from jaxpf.inference.target import Target

# Beyond these, a response surface takes too long to fit, whatever the filter costs.
_MOST_COORDINATES = 30
# A climb on values takes about so many for each coordinate squared, and is given so many compilations' work.
_CLIMBING_VALUES = 30
_CLIMBING_WORK = 60
_ALWAYS_CLIMBED = 8


def has_many_parameters(target: Target) -> bool:
    """Whether a climb on values alone would take too long."""
    size = len(target.transform.labels)
    steps = target.problem.num_steps
    if panel := target.problem.panel:
        size = len(member_points(target, panel.names).shared)
        steps //= len(panel)
    device = hardware(target.problem.batch_shards)
    work = _CLIMBING_VALUES * size**2 * device.small_filter * steps / device.compilation
    return size > _MOST_COORDINATES or (size > _ALWAYS_CLIMBED and work > _CLIMBING_WORK)


def needs_iterated_filtering(target: Target) -> bool:
    """Whether the default search starts with it."""
    kind = target.problem.filter.kind
    return has_many_parameters(target) and (kind is None or kind.particlewise)


class LocalSearches:
    """Runs any of them, on one account of work."""

    def __init__(self, root: Seed, target: Target, effort: Effort, bar: tqdm) -> None:
        self._root = root
        self._target = target
        self._effort = effort
        self._bar = bar
        self.objective = FilterObjective(
            root, target, bar, effort.max_iterations, effort.budget, effort.is_free
        )

    @functools.cached_property
    def _reach(self) -> Dependence:
        return dependence_of(self._target)

    @property
    def _is_smooth(self) -> bool:
        return not (self._reach.discrete or self._reach.thresholded)

    def require_gradient(self) -> None:
        """Refuse a model whose code shows that it has none."""
        if names := ", ".join(sorted(map(str, self._reach.discrete))):
            raise ModelError(
                f"The log-likelihood has no gradient for {names}, or only part of one: autodiff cannot see a "
                "parameter change the law of a count or a category. method='iterated_filtering' and "
                "'derivative_free' need none."
            )

    def run(self, method: str, start: np.ndarray, is_near: bool = False) -> Estimate:
        """Search by ``"gradient"``, ``"derivative_free"`` or ``"scoring"``."""
        if method == "gradient":
            return self._by_gradient(start)
        objective = self.objective
        search = search_for(self._root, objective, start, self._effort.tolerance)

        def stages() -> None:
            if method == "scoring":
                objective.use(self._target.problem)
                noise = climb_by_scoring(self._root, search, objective, self._is_smooth)
                if len(start) > _MOST_COORDINATES:
                    return
                # A response surface that could not be finished is not begun.
                objective.afford(fewest_points(len(start)) * (1 + min(noise / MOST_NOISE, 10) ** 2))
            else:
                self._climb(search, start, is_near)
            search.finish()

        estimate = conclude(method, search, stages, self._effort.tolerance, self._effort.replicates)
        return estimate._replace(problem=objective.problem)

    def _climb(self, search: Search, start: np.ndarray, is_near: bool) -> None:
        objective = self.objective
        objective.start_cheaply()
        try:
            if (
                search.climb(is_near, lambda: objective.target.refuse_nan(self._root, start)).height
                == -math.inf
            ):
                objective.target.refuse_start(self._root, start)
        finally:
            objective.use_given_particles()

    def _by_gradient(self, start: np.ndarray) -> Estimate:
        target = _for_scores(self._target)
        search = GradientAscent(Scores(self._root, target, self._bar), self._effort, start.astype(np.float64))
        try:
            average, information = search.run()
            fresh = np.array([search.value(average.point) for _ in range(self._effort.replicates)])
        except KeyboardInterrupt:
            point, value, _ = search.trace[-1]
            return Estimate(
                "gradient", point, value, np.nan, Verdict(INTERRUPTED), _path(search.trace), interrupted=True
            )
        verdict = judge(average, information, fresh, self._target, self._effort.tolerance)
        value, error = map(float, allowing_nan(jax.jit(log_mean_exp))(fresh))
        path = _path(search.trace)
        return Estimate("gradient", average.point, value, error, verdict, path, problem=target.problem)

    def refine(self, rough: Estimate, method: str | None) -> Estimate:
        """Go on from the end of an earlier search, unless that loses likelihood."""
        if method is None or rough.interrupted or not np.isfinite(rough.log_likelihood):
            return rough
        if method == "auto" and self._effort.optimizer is not None:
            method = "gradient"
        elif method == "auto":
            method = (
                "scoring"
                if has_many_parameters(self._target) and not self._target.problem.panel
                else "derivative_free"
            )
        try:
            fine = self.run(method, rough.point, is_near=True)
        except KeyboardInterrupt:
            return rough._replace(interrupted=True)
        except (ValueError, NoGradientError) as error:
            # One unlucky filter at the start of a refinement must not cost the whole search.
            return rough.doubted(f"It could not be refined. {error}")
        noise = 2 * np.hypot(rough.log_likelihood_error, fine.log_likelihood_error)
        if not fine.verdict.converged and not fine.log_likelihood >= rough.log_likelihood - noise:
            return rough.doubted(fine.verdict.message)._replace(interrupted=fine.interrupted)
        fine = fine._replace(
            method=f"{rough.method}+{fine.method}",
            path=Iterate(*map(np.concatenate, zip(rough.path, fine.path, strict=True))),
            searches=rough.searches,
            continuation=rough.continuation,
        )
        lacks_errors = method == "scoring" and len(rough.point) > _MOST_COORDINATES
        return self.refine(fine, "gradient") if lacks_errors and self._is_smooth else fine


def _for_scores(target: Target) -> Target:
    """Ordering helps the score of a state of one entry. Others are ordered only on request."""
    problem = target.problem
    if (
        problem.settings.quasi_random
        and dimensions_of.eval_shape(*problem.typical(target.params)).entries == 1
    ):
        pooling = dataclasses.replace(problem.settings, pools_derivatives=True)
        return target.with_problem(dataclasses.replace(problem, settings=pooling))
    return target.with_problem(problem.as_asked)


def _path(trace: list[Evaluation]) -> Iterate:
    return Iterate(np.array([step.point for step in trace]), np.array([step.value for step in trace]))
