"""Running a search to its end, and judging whether it has found a maximum."""

from collections.abc import Callable

import numpy as np

from jaxpf.base.blas import one_blas_thread
from jaxpf.inference.filter_likelihood import FilterLikelihood
from jaxpf.inference.likelihood import Likelihood
from jaxpf.inference.maximum.fit import INTERRUPTED, Estimate, Verdict
from jaxpf.inference.maximum.if2 import Iterate
from jaxpf.optimize.objective import ExhaustedError
from jaxpf.optimize.search import Search
from jaxpf.optimize.settings import SETTINGS

_BIASED = "The filter is approximate, so the estimate has a bias that its errors leave out."


def conclude(method: str, search: Search, stages: Callable[[], None], replicates: int) -> Estimate:
    """Run the stages as far as the budget and the user allow, and judge the end by new values there."""
    objective, stopped = search.objective, ""
    assert isinstance(objective, Likelihood)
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
        seen = [value for point, value in objective.path if np.array_equal(point, search.mode.point)]
        fresh = np.array([seen[-1:] or [np.nan]])
    verdict = _judge(search, objective, fresh, stopped)
    if not objective.is_unbiased:
        verdict = verdict._replace(message=f"{verdict.message} {_BIASED}".strip())
    value, noise = map(float, objective.pooled(fresh))
    path = Iterate(*map(np.array, zip(*objective.path, (search.mode.point, value), strict=True)))
    return Estimate(
        method, search.mode.point, value, noise, verdict, path, interrupted=stopped == INTERRUPTED
    )


def _judge(search: Search, objective: Likelihood, fresh: np.ndarray, stopped: str) -> Verdict:
    """Accept only an interior maximum that stands out. ``stopped`` says why the search ended early."""
    mode, space, tolerance = search.mode, objective.space, search.tolerance
    if stopped == INTERRUPTED or mode.failure:
        return Verdict(mode.failure or stopped)
    if not np.isfinite(fresh).all():
        return Verdict("Some filters at the estimate gave NaN or -inf. pf.particle_filter there says why.")
    if mode.loss == np.inf:
        return Verdict(stopped or "There are too many parameters to measure the curvature from values.")
    remarks = []
    if names := space.labels_where(mode.on_boundary):
        remarks.append(f"The maximum is on the boundary of {names}, where a standard error has no meaning.")
    if names := space.labels_where(mode.on_ridge):
        remarks.append(
            f"The log-likelihood does not curve down along {names}: on this ridge, the data do not determine "
            "the estimate. Leave a parameter out of `free`, or see pf.profile."
        )
    is_interior = not remarks
    if mode.error:
        worst = space.transform.labels[np.where(mode.on_boundary | mode.on_ridge, 0, mode.errors).argmax()]
        others = "" if is_interior else "Of the others, "
        remarks.append(f"{others}{worst} may be {mode.error:.2g} standard errors from the maximum.")
    has_errors = mode.relative_error <= SETTINGS.accepted_relative_error
    is_precise = has_errors and mode.error <= max(tolerance, SETTINGS.accepted_error)
    is_precise &= (
        mode.loss <= max(tolerance**2, SETTINGS.accepted_loss) and mode.noise <= 1.5 * SETTINGS.max_noise
    )
    if not is_precise:
        goal = "confirm the maximum" if has_errors else "give standard errors"
        remedy = "Use more particles." if isinstance(objective, FilterLikelihood) else "Turn on x64."
        remarks.append(
            f"The log-likelihood's noise, {mode.noise:.2g}, is too much to {goal}. {stopped or remedy}"
        )
    covariance = mode.covariance if has_errors else np.nan
    is_found = is_precise and is_interior
    return Verdict(" ".join(remarks), is_found, covariance, mode.errors, mode.on_boundary, mode.on_ridge)
