"""The searches that start near the top and give standard errors, and the choice between them.

The gradient is much the cheaper, but is wrong where a parameter acts through a discrete draw or a
threshold. The model's code shows most such cases, and the search itself the rest.
"""

import dataclasses

import jax
import numpy as np

from jaxpf.base.errors import ModelError
from jaxpf.base.progress import progress_bar
from jaxpf.engine.keys import Seed
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.quasi_choice import dimensions_of
from jaxpf.inference.dependence import dependence_of
from jaxpf.inference.maximum.ascent import GradientAscent, NoGradientError
from jaxpf.inference.maximum.derivative_free import MOST_COORDINATES, ResponseSurfaceSearch
from jaxpf.inference.maximum.fit import Estimate
from jaxpf.inference.maximum.if2 import Iterate
from jaxpf.inference.maximum.objective import Effort, Evaluation, Objective
from jaxpf.inference.maximum.verdict import Verdict, judge
from jaxpf.inference.target import Target

INTERRUPTED = "It was interrupted."


class LocalSearches:
    """Runs either search, and remembers whether the gradient has failed."""

    def __init__(self, root: Seed, target: Target, effort: Effort) -> None:
        self._root = root
        self._target = target
        self._effort = effort
        self._reach = dependence_of(target)
        self._is_smooth = effort.optimizer is not None or not (
            self._reach.discrete or self._reach.thresholded
        )

    def require_gradient(self) -> None:
        """Refuse a model whose code shows that it has none."""
        if names := ", ".join(sorted(map(str, self._reach.discrete))):
            raise ModelError(
                f"The log-likelihood has no gradient for {names}, or only part of one: autodiff cannot see a "
                "parameter change the law of a count or a category. method='iterated_filtering' and "
                "'derivative_free' need none."
            )

    def run(self, method: str, start: np.ndarray) -> Estimate:
        """Search, and judge the end by new filters there."""
        kind = GradientAscent if method == "gradient" else ResponseSurfaceSearch
        target = _for_scores(self._target) if method == "gradient" else self._target
        with progress_bar(None, "maximum likelihood", kind.unit, self._effort.progress) as bar:
            search = kind(Objective(self._root, target, bar), self._effort, start.astype(np.float64))
            try:
                average, information = search.run()
                fresh = np.array([search.value(average.point) for _ in range(self._effort.replicates)])
            except KeyboardInterrupt:
                point, value, _ = search.trace[-1]
                path = _path(search.trace)
                return Estimate(method, point, value, np.nan, Verdict(INTERRUPTED), path, interrupted=True)
        verdict = judge(average, information, fresh, self._target, self._effort.tolerance)
        value, error = map(float, jax.jit(log_mean_exp)(fresh))
        return Estimate(
            method,
            average.point,
            value,
            error,
            verdict,
            _path(search.trace),
            quasi_random=target.problem.settings.quasi_random,
        )

    def try_gradient(self, start: np.ndarray) -> Estimate | None:
        """None if the model's code, or the search itself, shows that the gradient is wrong."""
        try:
            estimate = self.run("gradient", start) if self._is_smooth else None
        except NoGradientError:
            estimate = None
        self._is_smooth = estimate is not None and not estimate.verdict.wrong_gradient
        return estimate if self._is_smooth else None

    def refine(self, rough: Estimate, method: str | None) -> Estimate:
        """Go on from the end of iterated filtering, unless that loses likelihood."""
        if method is None or rough.interrupted or not np.isfinite(rough.log_likelihood):
            return rough
        try:
            fine = self.run(method, rough.point) if method != "auto" else self._any_that_suits(rough.point)
        except KeyboardInterrupt:
            return rough._replace(interrupted=True)
        except ValueError as error:
            # One unlucky filter at the start of a refinement must not cost the whole search.
            return rough.doubted(f"It could not be refined. {error}")
        if fine is None:
            return rough
        noise = np.hypot(rough.log_likelihood_error, fine.log_likelihood_error)
        if not fine.verdict.converged and not fine.log_likelihood >= rough.log_likelihood - noise:
            return rough.doubted(fine.verdict.message)._replace(interrupted=fine.interrupted)
        return fine._replace(
            method=f"{rough.method}+{fine.method}",
            path=Iterate(*map(np.concatenate, zip(rough.path, fine.path, strict=True))),
            searches=rough.searches,
            continuation=rough.continuation,
        )

    def _any_that_suits(self, start: np.ndarray) -> Estimate | None:
        estimate = self.try_gradient(start)
        if estimate is None and len(start) <= MOST_COORDINATES:
            return self.run("derivative_free", start)
        return estimate


def _for_scores(target: Target) -> Target:
    """Ordering helps the score of a state of one entry. Others are ordered only on request."""
    problem = target.problem
    if problem.settings.quasi_random and dimensions_of.eval_shape(problem, target.params).entries == 1:
        pooling = dataclasses.replace(problem.settings, pools_derivatives=True)
        return dataclasses.replace(target, problem=dataclasses.replace(problem, settings=pooling))
    return dataclasses.replace(target, problem=problem.as_asked)


def _path(trace: list[Evaluation]) -> Iterate:
    return Iterate(np.array([step.point for step in trace]), np.array([step.value for step in trace]))
