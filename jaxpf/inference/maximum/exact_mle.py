"""Maximum likelihood for the models whose likelihood a recursion gives exactly."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from tqdm import tqdm

from jaxpf.base.checks import require_count
from jaxpf.base.compiling import tuned_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, describe
from jaxpf.checks.precision import seem_large
from jaxpf.engine.hardware import CPU
from jaxpf.exact.deterministic import is_deterministic, trajectory
from jaxpf.exact.hidden_markov import forward
from jaxpf.exact.kalman import kalman_filter
from jaxpf.exact.solving import LaidOut
from jaxpf.filters.batches import count_workers, run_batches
from jaxpf.filters.options import Filter
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.inference.dependence import one_particle_of
from jaxpf.inference.likelihood import Likelihood
from jaxpf.inference.maximum.by_units import search_for
from jaxpf.inference.maximum.fit import Fit, make_fit
from jaxpf.inference.maximum.verdict import conclude
from jaxpf.inference.target import Target, make_target
from jaxpf.inference.unit_points import at_point
from jaxpf.optimize.objective import Account, Values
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
# In particle-steps: a value that costs this much gets a core of its own, and BFGS in place of CMA-ES.
_EXPENSIVE = 1e6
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
    problem = make_problem(require_model(model), data, 1, Filter())
    target = make_target("exact.mle", None, problem, params, free)
    own = _recursion_of(*target.problem.typical(target.params))
    if (recursion := recursion or own) is None:
        raise ModelError(_NO_RECURSION)

    def examine() -> None:
        if np.isnan(objective.evaluate(target.start()[None]).total[0]):
            # Outside a batch, it raises with the cause, or gives that of each unit of a panel.
            for name, cause in getattr(recursion(model, target.params, data), "failures", {}).items():
                raise ModelError(f"In the unit {name!r}: {cause}")

    def stages() -> None:
        if search.approach(examine=examine).value == -np.inf:
            raise ValueError(
                f"The likelihood is zero at the start, {describe(target.params)}, and around it."
            )
        search.finish()

    with progress_bar(None, "maximum likelihood", "iteration", progress) as bar:
        objective = _Exact(recursion, target, require_count(max_iterations, "max_iterations"), bar)
        search = search_for([0, 0], objective, target.start(), _TOLERANCE)
        search.uses_bfgs = objective.cost > _EXPENSIVE
        method = f"{getattr(recursion, '__name__', 'recursion')}+" * (own is None) + "derivative_free"
        estimate = conclude(method, search, stages, replicates=2)
    fit = make_fit(target, estimate._replace(log_likelihood_error=0.0))
    if seem_large((problem.panel or problem).values, np):
        # Outside a batch, it checks its precision.
        recursion(model, fit.params, data)
    return fit


def _recursion_of(problem: Problem, params: PyTree) -> Recursion | None:
    """The one that is exact for the model, if any is."""
    model = problem.bootstrap.model
    if system_behind(model, LinearSystem):
        return kalman_filter
    if system_behind(model, Chain):
        return forward
    return trajectory if is_deterministic(model, params, problem.bootstrap.timeline.start) else None


class _Exact(Likelihood):
    def __init__(self, recursion: Recursion, target: Target, max_iterations: int, bar: tqdm) -> None:
        super().__init__(target, Account(CPU.compilation), max_iterations, bar)
        self._fixed = jax.tree_util.Partial(recursion), jax.device_put(target.problem)
        one, params = target.problem.typical(target.params)
        x = jax.eval_shape(lambda: one_particle_of(one).initial(jax.random.key(0), params))
        size = sum(leaf.size for leaf in jax.tree.leaves(x))
        self._cost_of_one = one.num_steps * _STEP_COST * size ** (1 if recursion is trajectory else 3)
        self._workers = count_workers(one, params)

    @property
    def cost(self) -> float:
        return self._cost_of_one * len(self.units)

    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        params, varied = self.arguments(points)
        size = 1 if self._cost_of_one > _EXPENSIVE else _BATCH
        results = run_batches(_solved, (*self._fixed, jax.device_put(params)), varied, size, self._workers)
        totals, terms = (field.astype(float).reshape(len(points), -1) for field in results)
        with np.errstate(invalid="ignore"):
            return Values(totals.sum(axis=1), terms, totals)


@tuned_jit()
def _solved(recursion: Recursion, problem: Problem, params: PyTree, varied: PyTree) -> PyTree:
    def one(own: PyTree) -> PyTree:
        series, at = at_point(problem, params, own)
        result = recursion(problem.model, at, LaidOut(series.values, series.bootstrap.timeline))
        return result.log_likelihood, result.conditional_log_likelihoods

    return jax.vmap(one)(varied)
