"""What maximum likelihood returns."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.display import describe
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, record, static
from jaxpf.filters.options import Filter
from jaxpf.inference.likelihood import in_chunks
from jaxpf.inference.maximum.if2 import Iterate, Walk
from jaxpf.inference.target import Parameters
from jaxpf.optimize.mode import covariance_root
from jaxpf.series import frames
from jaxpf.statespace.transform import Transform
from jaxpf.tracing.keys import as_key

if TYPE_CHECKING:
    import pandas as pd


@record
class Trace:
    """A search's path, the iteration being the last of the leading axes.

    Attributes:
        params: The free parameters.
        log_likelihood: One filter's estimate there. In iterated filtering, a perturbed filter's.
    """

    params: PyTree
    log_likelihood: Array


@record
class Searches:
    """Iterated filtering from each start, the best first.

    Attributes:
        start: The free parameters that each began with.
        params: Those that it ended with.
        log_likelihood: The log of the mean likelihood of unperturbed filters there; NaN if they failed.
        log_likelihood_error: Its Monte Carlo error.
        trace: With axes (start, iteration).
    """

    start: PyTree
    params: PyTree
    log_likelihood: Array
    log_likelihood_error: Array
    trace: Trace


@record
class Continuation:
    """What iterated filtering needs to go on, with the starts in their first order."""

    starts: np.ndarray
    particles: np.ndarray
    iterates: Iterate
    walk: Walk
    names: tuple[str, ...] = static()


@record
class Approximation:
    """The normal law of an estimate, on the unconstrained scale."""

    transform: Transform
    point: Array
    covariance: Array
    reach: Array
    """As in `Mode`."""

    def within_reach(self, offsets: np.ndarray) -> np.ndarray:
        """Draws about the point, pulled in along the profiles on which the log-likelihood falls too soon."""
        covariance, reach = np.asarray(self.covariance, float), np.asarray(self.reach)
        wanted = offsets * np.where(offsets < 0, *reach)
        for axis in np.flatnonzero(reach.min(axis=0) < 1):
            excess = np.where(
                np.abs(offsets[:, axis]) > np.abs(wanted[:, axis]), (offsets - wanted)[:, axis], 0
            )
            offsets = offsets - np.outer(excess, covariance[axis] / covariance[axis, axis])
        return offsets


@record
class Fit:
    """A maximum likelihood estimate, as `mle` gives it.

    Read ``converged`` first. For an estimate that is well inside its constraint, ``params`` give or
    take 1.96 ``standard_errors`` is an approximate 95% interval; `profile` gives a better one.

    Attributes:
        params: All the parameters, the free ones at their estimates.
        log_likelihood: The log of the mean likelihood of new filters at the estimate.
        log_likelihood_error: Its Monte Carlo error.
        aic: Akaike's criterion, 2 k - 2 ``log_likelihood``, for k free numbers.
        standard_errors: Of the free parameters, from the observed information; NaN if that was
            not measured, or the log-likelihood has no clear maximum.
        monte_carlo_errors: How far each estimate may be from the exact maximum.
        trace: The path of the search; of the best one, if there were several.
        searches: After iterated filtering, the result of each start; with a checkpoint, of any search.
        converged: Whether there is evidence that the estimate is a maximum.
        message: That evidence, or what went wrong.
        method: The methods that were used, joined by "+".
        interrupted: Whether Ctrl-C ended the search.
        quasi_random: Whether the quasi-random filter gave the estimate's likelihood.
        covariance: The inverse of the observed information, on the natural scale. Its rows are those
            of `to_dataframe`.
        on_boundary: The parameters whose maximum is at the edge of their constraint.
        on_ridge: Those that the data do not determine. Neither kind has standard errors.
        num_particles: The size of the filters that ended the search; None for an exact fit.
        filter: Their options, to give to other functions as ``filter``.
    """

    params: PyTree
    log_likelihood: Array
    log_likelihood_error: Array
    aic: Array
    standard_errors: PyTree
    monte_carlo_errors: PyTree
    trace: Trace
    searches: Searches | None
    _continuation: Continuation | None
    converged: bool = static()
    message: str = static()
    method: str = static()
    interrupted: bool = static()
    quasi_random: bool = static(default=False)
    covariance: Array | None = None
    on_boundary: tuple[str, ...] = static(default=())
    on_ridge: tuple[str, ...] = static(default=())
    num_particles: int | None = static(default=None)
    filter: Filter | None = static(default=None)
    _approximation: Approximation | None = None

    def draws(self, key: Array, count: int = 200) -> dict[str, PyTree]:
        """Draws of the free parameters from the estimate's normal law, as the ``posterior`` of `forecast`.

        The law is normal on the unconstrained scale, so every draw is inside its constraint. A parameter on
        its boundary stays there. A side on which the log-likelihood falls much sooner than the law says is
        narrowed to match. Where a profile is far from a parabola, a posterior gives better draws.

        Args:
            key: A JAX random key.
            count: How many.

        Returns:
            ``{name: draws}``, the draw being the first axis.
        """
        law = self._approximation
        if law is None or self.on_ridge or not np.isfinite(law.covariance).all():
            raise ValueError(f"The fit lacks standard errors, so it has no law to draw from. {self.message}")
        root = covariance_root(np.asarray(law.covariance, float))
        noise = jax.random.normal(as_key(key), (require_count(count, "count"), len(law.point)))
        offsets = np.asarray(noise)[:, len(law.point) - root.shape[1] :] @ root.T
        points = np.asarray(law.point) + law.within_reach(offsets)
        return in_chunks(Parameters(self.params, law.transform).free_values, points)

    def summary(self) -> str:
        """The estimates and their errors, the log-likelihood and the verdict.

        Returns:
            Text to print, or to paste in a report.
        """
        columns = self._columns()
        width = max(map(len, columns["estimate"]))
        lines = [" " * width + "".join(f"{title.replace('_', ' '):>19}" for title in columns)]
        for label in columns["estimate"]:
            figures = zip((column[label] for column in columns.values()), (5, 3, 2), strict=True)
            cells = ("-" if np.isnan(value) else f"{value:.{digits}g}" for value, digits in figures)
            lines.append(f"{label:{width}}" + "".join(f"{cell:>19}" for cell in cells))
        method = self.method.replace("_", " ").replace("+", ", then ")
        if self.filter is None:
            # An approximate recursion is named before the search.
            likelihood = (
                f"{'Approximate' if '+' in self.method else 'Exact'} log-likelihood {self.log_likelihood:.3f}"
            )
        else:
            error = f"Monte Carlo error {self.log_likelihood_error:.2g}"
            likelihood = f"Log-likelihood {self.log_likelihood:.3f} ({error})"
            method += f", with {self.num_particles:,} particles and {self.filter}"
        verdict = "Converged" if self.converged else "Not converged"
        lines += [f"{likelihood}, AIC {self.aic:.2f}.", f"Method: {method}.", f"{verdict}. {self.message}"]
        return "\n".join(lines)

    def to_dataframe(self) -> "pd.DataFrame":
        """A pandas table of the free parameters' estimates and errors.

        Returns:
            A row for each free number, with ``estimate``, ``standard_error`` and ``monte_carlo_error``.
        """
        columns = self._columns()
        values = {name: list(column.values()) for name, column in columns.items()}
        return frames.table(values, {"parameter": list(columns["estimate"])})

    def _columns(self) -> dict[str, dict[str, np.ndarray]]:
        errors = {"standard_error": self.standard_errors, "monte_carlo_error": self.monte_carlo_errors}
        columns = {name: frames.entries(tree, "params", 0) for name, tree in errors.items()}
        # A class without keys numbers its entries, where the errors name them.
        names = self.standard_errors if isinstance(self.standard_errors, dict) else ()
        estimates = frames.entries(
            {name: named(self.params)[name] for name in names} or self.params, "params", 0
        )
        return {"estimate": {label: estimates[label] for label in columns["standard_error"]}} | columns

    def __repr__(self) -> str:
        shown = ("params", "standard_errors", "log_likelihood", "converged")
        return f"Fit({', '.join(f'{name}={describe(getattr(self, name))}' for name in shown)})"
