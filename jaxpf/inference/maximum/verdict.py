"""Running a search to its end, and judging whether it has found a maximum."""

from collections.abc import Callable

import numpy as np

from jaxpf.base.capacity import one_blas_thread
from jaxpf.base.errors import ConvergenceWarning, InterruptedWarning, option, warn
from jaxpf.inference.filter_likelihood import FilterLikelihood
from jaxpf.inference.likelihood import Likelihood
from jaxpf.inference.maximum.estimate import INTERRUPTED, Convergence, make_fit
from jaxpf.inference.maximum.fit import Fit
from jaxpf.inference.maximum.if2 import Iterate, averaged_iterations
from jaxpf.optimize.mode import Mode
from jaxpf.optimize.objective import ExhaustedError
from jaxpf.optimize.search import Search
from jaxpf.optimize.settings import SETTINGS, accepted_loss

# IF2 is judged only after so many iterations. Its log-likelihoods count as level within the second figure.
_MIN_ITERATIONS = 20
_LEVEL = 0.5
_BIASED = "The filter is approximate, so the estimate has a bias that its errors leave out."
_SYNTHETIC = "A synthetic likelihood's standard errors can be far too small. pf.posterior shows its spread."


def conclude(method: str, search: Search[Likelihood], stages: Callable[[], None], replicates: int) -> Fit:
    """Run the stages as far as the budget and the user allow, and judge the end by new values there."""
    objective, stopped = search.objective, ""
    try:
        try:
            with one_blas_thread():
                stages()
        except ExhaustedError as error:
            stopped = str(error)
        fresh = objective.evaluate(np.tile(search.mode.point, (replicates, 1))).parts
    except KeyboardInterrupt:
        if not objective.path:
            raise
        stopped = INTERRUPTED
        # The search may have just left its last point, or be far away on another run.
        point, value = max(reversed(objective.path), key=lambda each: each[1])
        search.restart(point, search.mode.axes)
        fresh = np.array([[value]])
    mode, verdict = _judge(search, fresh, stopped)
    if not objective.is_unbiased and stopped != INTERRUPTED:
        verdict = verdict._replace(message=f"{verdict.message} {_BIASED}".strip())
    if objective.is_synthetic and stopped != INTERRUPTED:
        verdict = verdict._replace(message=f"{verdict.message} {_SYNTHETIC}".strip())
    value, noise = objective.pooled(fresh)
    path = Iterate(*map(np.array, zip(*objective.path, (mode.point, value), strict=True)))
    return make_fit(method, objective, mode, verdict, path, float(value), float(noise))


def announce(fit: Fit) -> None:
    """Warn unless the fit has converged."""
    if fit.interrupted:
        warn("Interrupted. The fit is where the search had got to.", InterruptedWarning)
    elif not fit.converged:
        warn(f"The fit has not converged. {fit.message}", ConvergenceWarning)


def _judge(search: Search[Likelihood], fresh: np.ndarray, stopped: str) -> tuple[Mode, Convergence]:
    """Accept only an interior maximum that stands out. The mode is left with what can be trusted of it."""
    mode, space, tolerance = search.mode, search.objective.space, search.tolerance
    unknown = Mode.unmeasured(mode.point, mode.axes)
    if stopped != INTERRUPTED and (reason := search.objective.coarseness):
        return unknown, Convergence(f"The search ended early, since {reason}")
    if stopped == INTERRUPTED or mode.failure:
        return unknown, Convergence(stopped or mode.failure)
    if not np.isfinite(fresh).all():
        failure = "Some filters at the estimate gave NaN or -inf. pf.particle_filter there says why."
        return unknown, Convergence(failure)
    if mode.loss == np.inf:
        return unknown, Convergence(stopped or "The curvature could not be measured.")
    remarks = []
    if names := space.labels_where(mode.on_boundary):
        remarks.append(f"The maximum is on the boundary of {names}, where a standard error has no meaning.")
    if names := space.labels_where(mode.on_ridge):
        remarks.append(
            f"The log-likelihood does not curve down along {names}: on this ridge, the data do not determine "
            f"the estimate. Leave a parameter out of {option('free')}, or see pf.profile."
        )
    if mode.is_shallow is not None and (names := space.labels_where(mode.is_shallow)):
        remarks.append(
            f"Two standard errors away along {names}, the log-likelihood has fallen far less than its "
            "curvature implies, as it does if the model rounds a parameter. The errors were widened: see "
            "pf.profile."
        )
    is_interior = not remarks
    if mode.error:
        worst = space.transform.labels[np.where(mode.on_boundary | mode.on_ridge, 0, mode.errors).argmax()]
        others = "Of the others, " * bool((mode.on_boundary | mode.on_ridge).any())
        remarks.append(f"{others}{worst} may be {mode.error:.2g} standard errors from the maximum.")
    has_errors = mode.relative_error <= SETTINGS.accepted_relative_error
    is_precise = has_errors and mode.error <= max(tolerance, SETTINGS.accepted_error)
    is_precise &= mode.loss <= max(tolerance**2, accepted_loss(len(mode.point)))
    is_precise &= mode.noise <= 1.5 * SETTINGS.max_noise
    if not is_precise:
        goal = "confirm the maximum" if has_errors else "give standard errors"
        remedy = "Use more particles." if isinstance(search.objective, FilterLikelihood) else "Turn on x64."
        remarks.append(
            f"The log-likelihood's noise, {mode.noise:.2g}, is too much to {goal}. {stopped or remedy}"
        )
    elif stopped:
        remarks.append(f"The maximum could not be checked. {stopped}")
    if has_errors and mode.is_from_scores:
        remarks.append(
            "Standard errors come from the observations' scores, scaled to the log-likelihood's fall."
        )
    mode = mode if has_errors else mode._replace(covariance=unknown.covariance)
    return mode, Convergence(" ".join(remarks), is_precise and is_interior and not stopped)


def judge_if2(values: np.ndarray, errors: np.ndarray, trace: np.ndarray) -> Convergence:
    """IF2 alone measures no curvature. Its evidence is that several starts have stopped rising at one level.

    The values and their errors are those at the ends, the best first, and the trace is the best's.
    """
    if not np.isfinite(values[0]):
        return Convergence("No search ended at a positive likelihood. pf.particle_filter there says why.")
    stretch = averaged_iterations(len(trace))
    early, late = trace[-2 * stretch : -stretch], trace[-stretch:]
    if len(trace) < _MIN_ITERATIONS or not np.isfinite([early, late]).all():
        return Convergence("The search is too short, or its filters fail too often, to tell.")
    noise = np.sqrt((late.var(ddof=1) + early.var(ddof=1)) / stretch)
    if (rise := late.mean() - early.mean()) > _LEVEL + 3 * noise:
        return Convergence(f"The log-likelihood was still rising, by {rise:.1f}. Go on with `resume`.")
    if not errors[0] <= 2 * _LEVEL:
        return Convergence("The log-likelihood is too noisy to compare searches. Use more particles.")
    # Large steps can also raise it, by following the data as a state would.
    if (cost := abs(values[0] - late.mean() - late.var() / 2)) > 4 * _LEVEL + 3 * np.hypot(noise, errors[0]):
        advice = "Go on with `resume`, or lower `cooling`."
        return Convergence(f"The perturbations still change the log-likelihood by {cost:.1f}. {advice}")
    close = int(np.sum(values[0] - values <= _LEVEL + 2 * np.minimum(errors, errors[0]) * np.sqrt(2)))
    message = f"{close} of {len(values)} searches ended at the best log-likelihood."
    if close < 2:
        return Convergence(f"{message} It takes two to confirm a maximum: raise {option('num_starts')}.")
    return Convergence(message, converged=True)
