"""Maximum likelihood for the models whose likelihood a recursion gives exactly."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from tqdm import tqdm

from jaxpf import exact
from jaxpf.base.checks import require_count
from jaxpf.base.compiling import tuned_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, describe, length_of, rows
from jaxpf.checks.precision import seem_large
from jaxpf.engine.batching import batch_rows
from jaxpf.exact.deterministic import is_deterministic
from jaxpf.exact.solving import LaidOut
from jaxpf.filters.batches import count_workers, on_cores
from jaxpf.filters.options import Filter
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.inference.maximum.by_values import conclude
from jaxpf.inference.maximum.fit import Fit, announced, make_fit
from jaxpf.inference.member_points import at_point
from jaxpf.inference.search.by_members import search_for
from jaxpf.inference.search.objective import Objective, Values, in_chunks
from jaxpf.inference.search.quasi_newton import SmoothSearch
from jaxpf.inference.target import Parameters, ParameterSpace, make_target
from jaxpf.series.panel import Panel
from jaxpf.series.series import as_series
from jaxpf.statespace.families.finite import Chain
from jaxpf.statespace.families.linear import LinearSystem
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.model import Model, require_model

Recursion: TypeAlias = Callable[..., PyTree]

_TOLERANCE = 0.002
_BATCH = 8
# A Gaussian filter's step takes as long as so many particles' for each cube of the state's size.
_STEP_COST = 0.05
# In particle-steps: a value this dear is worth a call and a core of its own, and is not spent on a cloud.
_DEAR = 1e6
_NO_RECURSION = (
    "pf.exact.mle needs a model made by pf.models.linear_gaussian, ar1, local_level or finite_state, with "
    "its functions unchanged; or one whose state makes no draw; or an approximate `recursion`. pf.mle takes "
    "any model."
)


def mle(
    model: Model,
    params: PyTree,
    data: PyTree,
    free: Sequence[str] | None = None,
    *,
    recursion: Recursion | None = None,
    max_iterations: int = 1000,
    progress: bool | None = None,
) -> Fit:
    """Maximise the exact likelihood of a linear Gaussian, a hidden Markov or a deterministic model.

    The likelihood comes from `kalman_filter`, `forward` or `trajectory`. The search is that of `jaxpf.mle`,
    on a fixed sequence of points, so the same call gives the same fit.

    Args:
        model: One that any of those functions takes.
        params: The start, and the values of the parameters that are not free.
        data: A `Series`, a `Panel`, or observations at times 1, 2, ... NaN is a missing value.
        free: The names to estimate. By default, all that ``params`` gives.
        recursion: An approximate filter whose likelihood to maximise instead: `laplace_filter`,
            `extended_kalman_filter` or `unscented_kalman_filter`.
        max_iterations: The most iterations of the search.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.

    Returns:
        A `Fit`. Its ``monte_carlo_errors`` say how far the search may have ended from the maximum.

    References:
        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, chapter 7.

    >>> import jaxpf as pf
    >>> flow = pf.datasets.nile().values
    >>> start = {"level_variance": 1000, "observation_variance": 1000}
    >>> fit = pf.exact.mle(pf.models.local_level(flow[0]), start, flow[1:])
    >>> round(float(fit.log_likelihood), 2)
    -632.55
    """
    data = data if isinstance(data, Panel) else as_series(data)
    # A filter's checks of the model serve here too, and none is run.
    target = make_target(
        "exact.mle", None, make_problem(require_model(model), data, 1, Filter()), params, free
    )
    own = _recursion_of(*target.problem.typical(target.params))
    if (recursion := recursion or own) is None:
        raise ModelError(_NO_RECURSION)
    space = Parameters(target.params, target.transform)

    with progress_bar(None, "maximum likelihood", "iteration", progress) as bar:
        objective = _Exact(
            recursion, target.problem, space, bar, require_count(max_iterations, "max_iterations")
        )
        kind = SmoothSearch if objective.view is None and objective.cost > _DEAR else search_for
        search = kind((0, 0), objective, space.start(), _TOLERANCE)

        def stages() -> None:
            if np.isnan(objective(search.peak.point[None]).total[0]):
                # Outside a batch, it raises with the cause.
                _refuse_failures(recursion(model, space.params, data))
            if search.climb().height == -np.inf:
                raise ValueError(
                    f"The likelihood is zero at the start, {describe(space.params)}, and around it."
                )
            search.finish()

        estimate = conclude("derivative_free", search, stages, _TOLERANCE, replicates=2)
    if own is None:
        estimate = estimate._replace(
            method=f"{getattr(recursion, '__name__', 'recursion')}+{estimate.method}"
        )
    fit = make_fit(space, announced(estimate._replace(log_likelihood_error=0.0)))
    if seem_large((target.problem.panel or target.problem).values, np):
        # Outside a batch, it checks its precision.
        recursion(model, fit.params, data)
    return fit


def _recursion_of(problem: Problem, params: PyTree) -> Recursion | None:
    """The one that is exact for the model, if any is."""
    model = problem.bootstrap.model
    if system_behind(model, LinearSystem):
        return exact.kalman_filter
    if system_behind(model, Chain):
        return exact.forward
    return exact.trajectory if is_deterministic(model, params, problem.bootstrap.timeline.start) else None


def _refuse_failures(result: PyTree) -> None:
    for name, cause in getattr(result, "failures", {}).items():
        raise ModelError(f"In the member {name!r}: {cause}")


class _Exact(Objective):
    def __init__(
        self, recursion: Recursion, problem: Problem, space: ParameterSpace, bar: tqdm, max_iterations: int
    ) -> None:
        super().__init__(space, bar, max_iterations, names=problem.panel.names if problem.panel else ())
        self._recursion = jax.tree_util.Partial(recursion)
        self._problem = jax.device_put(problem)
        one, params = problem.typical(space.params)
        x = jax.eval_shape(
            lambda: one.bootstrap.model.initial(jax.random.key(0), params, one.bootstrap.timeline.start)
        )
        size = sum(leaf.size for leaf in jax.tree.leaves(x))
        self._cost_of_one = one.num_steps * _STEP_COST * size ** (1 if recursion is exact.trajectory else 3)
        self._workers = count_workers(one, params)

    @property
    def cost(self) -> float:
        return self._cost_of_one * (1 if self.view is None else len(self.view.members))

    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        view = self.view
        if view is None:
            fixed, varied = self.space.params, in_chunks(self.space.free_values, points)
        else:
            fixed, varied = jax.device_put(view.points), view.runs(points)
        count = length_of(varied)
        self.spent += len(points) * self.cost
        batches = batch_rows(count, 1 if self._cost_of_one > _DEAR else _BATCH)
        tasks = [(self._recursion, self._problem, fixed, rows(varied, members)) for members in batches]
        results = on_cores(_solved, tasks, self._workers)
        totals, terms = (
            np.concatenate(field, dtype=float)[:count].reshape(len(points), -1)
            for field in zip(*results, strict=True)
        )
        with np.errstate(invalid="ignore"):
            return Values(totals.sum(axis=1), terms, totals)

    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        return False


@tuned_jit()
def _solved(recursion: Recursion, problem: Problem, params: PyTree, varied: PyTree) -> PyTree:
    def one(own: PyTree) -> PyTree:
        series, at = at_point(problem, params, own)
        result = recursion(problem.model, at, LaidOut(series.values, series.bootstrap.timeline))
        return result.log_likelihood, result.conditional_log_likelihoods

    return jax.vmap(one)(varied)
