"""The three ways in which a filter's likelihood is approached, before one finish gives standard errors.

Values suit every model, but the curvature takes as many of them as the parameters squared. A gradient
gives it more cheaply, but is wrong where a parameter acts through a discrete draw or a threshold.
"""

import functools
import math

import numpy as np
import optax

from jaxpf.base.errors import ModelError
from jaxpf.engine.hardware import hardware
from jaxpf.inference.dependence import Dependence, dependence_of
from jaxpf.inference.maximum.by_units import search_for
from jaxpf.inference.maximum.fit import Estimate
from jaxpf.inference.maximum.gradient import DifferentiableLikelihood, optax_stepper
from jaxpf.inference.maximum.if2 import Iterate
from jaxpf.inference.maximum.verdict import conclude
from jaxpf.inference.target import Target
from jaxpf.inference.unit_points import unit_points
from jaxpf.optimize.ascent import ascend, rprop
from jaxpf.optimize.gradient_surface import GradientSurface
from jaxpf.optimize.scales import measure_scales
from jaxpf.optimize.scoring import fisher_scoring
from jaxpf.optimize.search import Search
from jaxpf.optimize.settings import SETTINGS

# Up to the first, CMA-ES is always quick enough. Beyond the second, a surface of values is too slow to fit.
_FEW_COORDINATES = 8
_MAX_COORDINATES = 30
_DISCOUNT = 0.97


def has_many_parameters(target: Target) -> bool:
    """Whether CMA-ES would take too long. Its 30 values for each coordinate squared get 60 compilations."""
    problem, device = target.problem, hardware(target.problem.batch_shards)
    size = len(unit_points(target, problem.panel.names).shared if problem.panel else target.transform.labels)
    work = size**2 * device.small_filter * (problem.num_steps // len(problem.panel or [0]))
    return size > _MAX_COORDINATES or (size > _FEW_COORDINATES and work > 2 * device.compilation)


def needs_iterated_filtering(target: Target) -> bool:
    """Whether the default search starts with IF2."""
    kind = target.problem.filter.kind
    return has_many_parameters(target) and (kind is None or kind.particlewise)


class Maximiser:
    """Runs any of the searches of `mle` but IF2, on one account of work."""

    def __init__(
        self,
        objective: DifferentiableLikelihood,
        tolerance: float,
        replicates: int,
        optimizer: optax.GradientTransformation | None,
    ) -> None:
        self._objective = objective
        self._tolerance = tolerance
        self._replicates = replicates
        self._optimizer = optimizer

    @functools.cached_property
    def _dependence(self) -> Dependence:
        return dependence_of(self._objective.target)

    @property
    def _is_smooth(self) -> bool:
        return not (self._dependence.discrete or self._dependence.thresholded)

    def require_gradient(self) -> None:
        """Refuse a model whose code shows that it has none."""
        if names := ", ".join(sorted(map(str, self._dependence.discrete))):
            raise ModelError(
                f"The log-likelihood has no gradient for {names}, or only part of one: autodiff cannot see a "
                "parameter change the law of a count or a category. method='iterated_filtering' and "
                "'derivative_free' need none."
            )

    def run(self, method: str, start: np.ndarray, is_near: bool = False) -> Estimate:
        """Search by ``"derivative_free"``, ``"gradient"`` or ``"scoring"``."""
        objective = self._objective
        kind = Search if method == "gradient" else search_for
        search = kind([int(word) for word in objective.root[:2]], objective, start, self._tolerance)
        stages = {
            "derivative_free": lambda: self._by_values(search, is_near),
            "gradient": lambda: self._by_gradient(search),
            "scoring": lambda: self._by_scoring(search),
        }
        estimate = conclude(method, search, stages[method], self._replicates)
        return estimate._replace(problem=objective.problem)

    def refine(self, rough: Estimate, method: str | None) -> Estimate:
        """Go on from the end of IF2, unless that loses likelihood."""
        if method is None or rough.interrupted or not np.isfinite(rough.log_likelihood):
            return rough
        if method == "auto":
            is_large = has_many_parameters(self._objective.target) and not self._objective.view
            method = "gradient" if self._optimizer else "scoring" if is_large else "derivative_free"
        try:
            fine = self.run(method, rough.point, is_near=True)
        except KeyboardInterrupt:
            return rough._replace(interrupted=True)
        except ValueError as error:
            # One unlucky filter at the start of a refinement must not cost the whole search.
            return rough.unconverged(f"It could not be refined. {error}")
        noise = 2 * np.hypot(rough.log_likelihood_error, fine.log_likelihood_error)
        if not fine.verdict.converged and not fine.log_likelihood >= rough.log_likelihood - noise:
            return rough.unconverged(fine.verdict.message)._replace(interrupted=fine.interrupted)
        path = Iterate(*map(np.concatenate, zip(rough.path, fine.path, strict=True)))
        method = f"{rough.method}+{fine.method}"
        return fine._replace(
            method=method, path=path, searches=rough.searches, continuation=rough.continuation
        )

    def _by_values(self, search: Search, is_near: bool) -> None:
        objective, start = self._objective, search.mode.point

        def examine() -> None:
            if np.isnan(objective.evaluate(start[None]).total[0]):
                objective.target.refuse_nan(objective.root, start)

        objective.start_cheaply()
        try:
            if search.approach(is_near, examine).value == -math.inf:
                objective.target.refuse_start(objective.root, start)
        finally:
            objective.use_given_particles()
        search.finish()

    def _by_gradient(self, search: Search) -> None:
        objective, start = self._objective, search.mode.point
        objective.use(objective.score_problem())
        if objective.means(start[None])[0] == -math.inf:
            objective.target.refuse_start(objective.root, start)
        stepper = optax_stepper(self._optimizer, start) if self._optimizer else rprop(objective, start)
        for point in ascend(objective, start, stepper):
            search.restart(point, search.mode.axes)
        search.restart(point, np.diag(measure_scales(objective, point).errors))
        search.surface = GradientSurface
        search.finish()

    def _by_scoring(self, search: Search) -> None:
        objective, size = self._objective, len(search.mode.point)
        coarse = objective.detached(min(objective.hardware.small_filter, objective.num_particles))
        objective.discount = _DISCOUNT
        for point, axes in fisher_scoring(objective, coarse, search.rng, search.mode.point, self._is_smooth):
            search.restart(point, axes)
        objective.discount = 1.0
        if size > _MAX_COORDINATES:
            if not self._is_smooth:
                return
            search.surface = GradientSurface
        # A response surface that could not be finished is not begun.
        excess = min(objective.noise_at(point) / SETTINGS.max_noise, 10)
        objective.afford(search.surface.min_points(size) * (1 + excess**2))
        search.finish()
