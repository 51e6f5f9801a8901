"""Maximum likelihood by the filter's gradient."""

import numpy as np
import optax

from jaxpf.base.errors import ModelError
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import describe
from jaxpf.engine.keys import Seed
from jaxpf.inference.maximum.ascent import Ascent
from jaxpf.inference.maximum.curvature import measure_information
from jaxpf.inference.maximum.fit import Estimate
from jaxpf.inference.maximum.local_search import Effort, concluded, cut_short
from jaxpf.inference.maximum.objective import Evaluation, Objective
from jaxpf.inference.target import Target

_METHOD = "gradient"


class NoGradientError(ModelError):
    """The gradient cannot be followed."""


def follow_gradient(
    root: Seed,
    target: Target,
    start: np.ndarray,
    effort: Effort,
    optimizer: optax.GradientTransformation | None,
) -> Estimate:
    """Climb, average the iterates at the top, and measure the curvature there."""
    with progress_bar(None, "maximum likelihood", "filter", effort.progress) as bar:
        objective = Objective(root, target, bar)
        ascent = Ascent(
            objective, _evaluate_start(objective, target, start), optimizer, effort.max_iterations
        )
        try:
            axes = ascent.climb()
            _require_gradients(ascent.trace, target)
            average = ascent.settle(axes, effort.tolerance)
            most_passes = effort.max_iterations // (2 * len(axes))
            information = measure_information(
                objective, average.point, average.axes, average.scores, most_passes
            )
            fresh = [objective(average.point).value for _ in range(effort.replicates)]
        except KeyboardInterrupt:
            return cut_short(_METHOD, ascent.trace)
    return concluded(_METHOD, target, effort, ascent.trace, average, information, fresh)


def _evaluate_start(objective: Objective, target: Target, point: np.ndarray) -> Evaluation:
    seed = objective.next_seed()
    start = objective(np.asarray(point, np.float64), seed)
    if not np.isfinite(start.value):
        target.refuse_start(seed, point)
    if not start.finite:
        labels = np.array(target.transform.labels)[~np.isfinite(start.score)]
        raise NoGradientError(
            f"The gradient for {', '.join(labels)} is not finite at the start, {describe(target.at(point))}."
        )
    return start


def _require_gradients(trace: list[Evaluation], target: Target) -> None:
    unmoved = ~np.any([iterate.score for iterate in trace], axis=0)
    if unmoved.any():
        raise NoGradientError(
            "The log-likelihood has no gradient for "
            f"{', '.join(np.array(target.transform.labels)[unmoved])}, which acts only through discrete "
            "draws or thresholds, or not at all. method='iterated_filtering' and 'derivative_free' need none."
        )
