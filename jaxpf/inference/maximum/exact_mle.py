"""Maximum likelihood for the models whose likelihood a recursion gives exactly."""

from collections.abc import Sequence

import numpy as np

from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree
from jaxpf.checks.precision import seem_large
from jaxpf.filters.options import Filter
from jaxpf.filters.problem import make_problem
from jaxpf.inference.exact_likelihood import ExactLikelihood, Recursion, exact_recursion
from jaxpf.inference.maximum.by_units import search_for
from jaxpf.inference.maximum.fit import Fit
from jaxpf.inference.maximum.searches import derivative_free
from jaxpf.inference.maximum.verdict import announce, conclude
from jaxpf.inference.target import make_target
from jaxpf.statespace.model import Model, require_model

_TOLERANCE = 0.002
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
    # A filter's checks of the model serve here too, and none is run.
    problem = make_problem(require_model(model), data, 1, Filter())
    target = make_target("exact.mle", None, problem, params, free)
    max_iterations = require_count(max_iterations, "max_iterations")
    own = exact_recursion(target)
    if (recursion := recursion or own) is None:
        raise ModelError(_NO_RECURSION)
    method = f"{getattr(recursion, '__name__', 'recursion')}+" * (own is None) + "derivative_free"
    with progress_bar(None, "maximum likelihood", "iteration", progress) as bar:
        objective = ExactLikelihood(recursion, target, data, max_iterations, bar)
        search = search_for(objective, target.start(), _TOLERANCE)
        fit = conclude(method, search, lambda: derivative_free(search), replicates=2)
    announce(fit)
    if own is None or seem_large((problem.panel or problem).values, np):
        # Outside a batch, it checks its approximation and its precision.
        recursion(model, fit.params, data)
    return fit
