"""Maximum likelihood for the models whose likelihood a recursion gives exactly."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxpf import exact
from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.names import updated
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, describe, rows
from jaxpf.inference.batches import batch_rows
from jaxpf.inference.maximum.by_values import conclude
from jaxpf.inference.maximum.fit import Fit, announced, make_fit
from jaxpf.inference.search.objective import Objective, Values, in_chunks
from jaxpf.inference.search.search import Search
from jaxpf.inference.target import ParameterSpace, require_concrete
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.checking.spacing import seem_large
from jaxpf.statespace.checks import check_run
from jaxpf.statespace.families.finite import Chain
from jaxpf.statespace.families.linear import LinearSystem
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.parameters import complete_params
from jaxpf.statespace.timeline import make_timeline
from jaxpf.statespace.transform import Transform, free_names, make_transform, with_real_values

_TOLERANCE = 0.002
_BATCH = 8


def mle(
    model: Model,
    params: PyTree,
    data: PyTree,
    free: Sequence[str] | None = None,
    *,
    max_iterations: int = 1000,
    progress: bool | None = None,
) -> Fit:
    """Maximise the exact likelihood of a linear Gaussian or a hidden Markov model.

    The likelihood comes from `kalman_filter` or `forward`. The search is that of `jaxpf.mle`, on a fixed
    sequence of points, so the same call gives the same fit.

    Args:
        model: One that either of those functions takes.
        params: The start, and the values of the parameters that are not free.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value.
        free: The names to estimate. By default, all that ``params`` gives.
        max_iterations: The most iterations of the search.
        progress: Whether to show a progress bar. By default, only on a terminal.

    Returns:
        A `Fit`. Its ``monte_carlo_errors`` say how far the search may have ended from the maximum.

    References:
        Durbin and Koopman (2012), Time Series Analysis by State ParameterSpace Methods, chapter 7.

    >>> import jaxpf as pf
    >>> flow = pf.datasets.nile().values
    >>> start = {"level_variance": 1000, "observation_variance": 1000}
    >>> fit = pf.exact.mle(pf.models.local_level(flow[0]), start, flow[1:])
    >>> round(float(fit.log_likelihood), 2)
    -632.55
    """
    recursion = _recursion_of(require_model(model))
    require_concrete("exact.mle", params, data)
    series = as_series(data)
    complete = complete_params(model, params)
    names = free_names(free, params, complete)
    complete = with_real_values(complete, names)
    timeline = make_timeline(clock_of(series), model)
    jax.eval_shape(lambda params: check_run(model, params, timeline, rows(series.values, 0), names), complete)
    space = _Parameters(complete, make_transform(model.constraints, complete, names))

    with progress_bar(None, "maximum likelihood", "iteration", progress) as bar:
        objective = _Exact(
            lambda params: recursion(model, params, series),
            space,
            bar,
            require_count(max_iterations, "max_iterations"),
        )
        search = Search((0, 0), objective, space.start(), _TOLERANCE)

        def stages() -> None:
            if np.isnan(objective(search.peak.point[None]).total[0]):
                # Outside a batch, it raises with the cause.
                recursion(model, complete, series)
            if search.climb().height == -np.inf:
                raise ValueError(f"The likelihood is zero at the start, {describe(complete)}, and around it.")
            search.finish()

        estimate = conclude("derivative_free", search, stages, _TOLERANCE, replicates=2)
    fit = make_fit(space, announced(estimate._replace(log_likelihood_error=0.0)))
    if seem_large(series.values, np):
        # Outside a batch, it checks its precision.
        recursion(model, fit.params, series)
    return fit


def _recursion_of(model: Model) -> Callable[..., PyTree]:
    if system_behind(model, LinearSystem):
        return exact.kalman_filter
    if system_behind(model, Chain):
        return exact.forward
    raise ModelError(
        "pf.exact.mle needs a model made by pf.models.linear_gaussian, ar1, local_level or finite_state, "
        "with its functions unchanged. pf.mle takes any model."
    )


@dataclasses.dataclass(frozen=True)
class _Parameters(ParameterSpace):
    params: PyTree
    transform: Transform


class _Exact(Objective):
    cost = 0.0

    def __init__(
        self, solve: Callable[[PyTree], PyTree], space: ParameterSpace, bar: tqdm, max_iterations: int
    ) -> None:
        super().__init__(space, bar, max_iterations)

        def one(values: PyTree) -> PyTree:
            result = solve(updated(space.params, values))
            return result.log_likelihood, result.conditional_log_likelihoods

        self._batch = jax.jit(jax.vmap(one))

    def evaluate(self, points: np.ndarray) -> Values:
        values = in_chunks(self.space.free_values, points)
        results = [self._batch(rows(values, members)) for members in batch_rows(len(points), _BATCH)]
        return Values(
            *(np.concatenate(field, dtype=float)[: len(points)] for field in zip(*results, strict=True))
        )

    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        return False
