"""Maximum likelihood: choosing a search that suits the model, and chaining searches."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.base.errors import ConvergenceWarning, ModelError
from jaxpf.base.records import PyTree
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import Seed, as_key, root_seed
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.problem import make_problem
from jaxpf.inference.dependence import dependence_of
from jaxpf.inference.long_run import Monitor, warn_interrupted
from jaxpf.inference.maximum.derivative_free import MOST_COORDINATES, search_without_derivatives
from jaxpf.inference.maximum.fit import Estimate, Fit, make_fit
from jaxpf.inference.maximum.global_search import Plan, search_globally
from jaxpf.inference.maximum.gradient_search import NoGradientError, follow_gradient
from jaxpf.inference.maximum.if2 import Iterate
from jaxpf.inference.maximum.local_search import Effort
from jaxpf.inference.maximum.starts import Box, as_box, with_box_names
from jaxpf.inference.target import Target, make_target
from jaxpf.statespace.model import Model

_LOCAL_METHODS = ("gradient", "derivative_free")
_METHODS = ("auto", "iterated_filtering", *_LOCAL_METHODS)


def mle(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    free: Sequence[str] | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 300,
    tolerance: float = 0.025,
    replicates: int = 8,
    box: Box | None = None,
    num_starts: int | None = None,
    num_iterations: int | None = None,
    perturbation: float | Mapping[str, float] | None = None,
    cooling: float | None = None,
    initial_only: Sequence[str] | None = None,
    refine: str | None = "auto",
    resume: Fit | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Fit:
    """Maximise the likelihood, starting from ``params``.

    It warns if it cannot confirm a maximum. Ctrl-C ends it with what it has. The options from
    ``box`` to ``checkpoint_every`` belong to iterated filtering, and those not listed here are
    those of `log_likelihood`.

    Args:
        free: The names to estimate. By default, all that ``params`` or ``box`` gives.
        method: ``"gradient"``, ``"iterated_filtering"`` or ``"derivative_free"``. ``"auto"`` takes the
            gradient where the model has one, unless an option of iterated filtering is given.
        optimizer: An Optax optimiser for the gradient, on the unconstrained scale.
        max_iterations: The most steps of a gradient or derivative-free search.
        tolerance: Those stop when the Monte Carlo error is this share of a standard error.
        replicates: The filters that give each final log-likelihood.
        box: ``{name: (lower, upper)}``, from which starts are drawn uniformly.
        num_starts: How many searches: 10 with a box, and otherwise 1.
        num_iterations: Passes over the data; 100 by default.
        perturbation: The standard deviation of a parameter's step at each observation, on the
            unconstrained scale; one number, or some by name. By default 0.2 / sqrt(observations).
        cooling: The fraction of it that is left after 50 iterations; 0.5 by default.
        initial_only: The names to perturb at ``t0`` alone. By default, those that only ``initial`` reads.
        refine: The search that goes on from the best end, and gives standard errors: ``"gradient"``,
            ``"derivative_free"`` or None. ``"auto"`` takes the first that suits.
        resume: An earlier fit, whose searches go on for ``num_iterations`` more.
        checkpoint: A file to save the searches in. If it exists, the same call resumes from it.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a progress bar. By default, only on a terminal.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> ys = pf.simulate(key, model, {"phi": 0.6}, 50).observations
    >>> pf.mle(key, model, {"phi": 0.0}, ys, 2000).converged
    True
    """
    key = as_key(key)
    if not tolerance >= 0:
        raise ValueError(f"`tolerance` cannot be negative, but is {tolerance}.")
    effort = Effort(
        require_count(max_iterations, "max_iterations"),
        tolerance,
        require_count(replicates, "replicates", 2),
        progress,
    )
    box = None if box is None else as_box(box)
    plan = Plan(box, num_starts, perturbation, cooling, initial_only, num_iterations, resume, checkpoint)
    _check_choice(method, refine, plan, optimizer)
    if free is None and (before := getattr(resume, "_continuation", None)):
        free = before.names
    root, params = root_seed(key), with_box_names(params, box) if box else params
    problem = make_problem(model, data, num_particles, as_filter(mle, options)).batched(mesh)
    target = make_target("mle", key, problem, params, free)
    local = _LocalSearches(root, target, effort, optimizer)
    if "gradient" in (method, refine) or optimizer is not None:
        local.require_gradient()

    estimate = None
    if method in _LOCAL_METHODS:
        estimate = local.run(method, target.start())
    elif method == "auto" and refine == "auto" and not plan.given:
        estimate = local.try_gradient(target.start())
    if estimate is None:
        monitor = Monitor("mle", progress, checkpoint, checkpoint_every)
        estimate = local.refine(search_globally(key, target, plan, effort.replicates, monitor), refine)

    if estimate.interrupted:
        estimate = estimate._replace(
            verdict=estimate.verdict._replace(converged=False, message="It was interrupted.")
        )
        warn_interrupted("The fit is where the search had got to.", depth=1)
    elif not estimate.verdict.converged:
        warnings.warn(
            f"The fit has not converged. {estimate.verdict.message}", ConvergenceWarning, stacklevel=2
        )
    return make_fit(target, estimate)


def _check_choice(method: str, refine: str | None, plan: Plan, optimizer: Any) -> None:
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {list(_METHODS)}, not {method!r}.")
    if refine not in (None, "auto", *_LOCAL_METHODS):
        raise ValueError(f"`refine` must be None or one of {['auto', *_LOCAL_METHODS]}, not {refine!r}.")
    for name in plan.given + ["refine"] * (refine in _LOCAL_METHODS) if method in _LOCAL_METHODS else ():
        raise ValueError(
            f"`{name}` belongs to iterated filtering. To run that first, pass method='iterated_filtering' "
            f"and refine={method!r}."
        )
    if optimizer is not None and method != "gradient" and {method, refine} & {"derivative_free", None}:
        raise ValueError("`optimizer` follows the gradient, which this search does not use.")


class _LocalSearches:
    """Runs the searches that need a start near the top, and remembers whether the gradient has failed."""

    def __init__(self, root: Seed, target: Target, effort: Effort, optimizer: Any) -> None:
        self._root, self._target, self._effort, self._optimizer = root, target, effort, optimizer
        self._reach = dependence_of(target)
        self._is_smooth = optimizer is not None or not (self._reach.discrete or self._reach.thresholded)

    def require_gradient(self) -> None:
        if names := ", ".join(sorted(map(str, self._reach.discrete))):
            raise ModelError(
                f"The log-likelihood has no gradient for {names}, or only part of one: autodiff cannot see a "
                "parameter change the law of a count or a category. method='iterated_filtering' and "
                "'derivative_free' need none."
            )

    def run(self, method: str, start: np.ndarray) -> Estimate:
        if method == "gradient":
            return follow_gradient(self._root, self._target, start, self._effort, self._optimizer)
        return search_without_derivatives(self._root, self._target, start, self._effort)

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
            return _doubted(rough, f"It could not be refined. {error}")
        if fine is None:
            return rough
        noise = np.hypot(rough.log_likelihood_error, fine.log_likelihood_error)
        if not fine.verdict.converged and not fine.log_likelihood >= rough.log_likelihood - noise:
            return _doubted(rough, fine.verdict.message)._replace(interrupted=fine.interrupted)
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


def _doubted(estimate: Estimate, message: str) -> Estimate:
    return estimate._replace(verdict=estimate.verdict._replace(converged=False, message=message))
