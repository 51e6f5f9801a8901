"""What maximum likelihood returns."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.records import PyTree, describe, record, static
from jaxpf.inference.maximum.if2 import Iterate, Walk
from jaxpf.inference.maximum.verdict import Verdict
from jaxpf.inference.target import Target
from jaxpf.series import frames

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
    swarms: np.ndarray
    iterates: Iterate
    walk: Walk
    names: tuple[str, ...] = static()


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
            not measured, or the log-likelihood has no clear peak.
        monte_carlo_errors: How far each estimate may be from the exact maximum.
        trace: The path of the search; of the best one, if there were several.
        searches: After iterated filtering, the result of each start.
        converged: Whether there is evidence that the estimate is a peak.
        message: That evidence, or what went wrong.
        method: The methods that were used, joined by "+".
        interrupted: Whether Ctrl-C ended the search.
        quasi_random: Whether the quasi-random filter gave the estimate's likelihood.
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

    def to_dataframe(self) -> "pd.DataFrame":
        """A pandas table of the free parameters' estimates and errors.

        Returns:
            A row for each free number, with ``estimate``, ``standard_error`` and ``monte_carlo_error``.
        """
        errors = {"standard_error": self.standard_errors, "monte_carlo_error": self.monte_carlo_errors}
        columns = {name: frames.entries(tree, "params", 0) for name, tree in errors.items()}
        free = list(columns["standard_error"])
        columns = {"estimate": frames.entries(self.params, "params", 0)} | columns
        values = {name: [column[entry] for entry in free] for name, column in columns.items()}
        return frames.table(values, {"parameter": free})

    def __repr__(self) -> str:
        shown = ("params", "standard_errors", "log_likelihood", "converged")
        return f"Fit({', '.join(f'{name}={describe(getattr(self, name))}' for name in shown)})"


class Estimate(NamedTuple):
    """The outcome of any search, on the unconstrained scale."""

    method: str
    point: np.ndarray
    log_likelihood: float
    log_likelihood_error: float
    verdict: Verdict
    path: Iterate
    searches: Searches | None = None
    continuation: Continuation | None = None
    interrupted: bool = False
    quasi_random: bool = False

    def doubted(self, message: str) -> "Estimate":
        """The same, not converged for this reason."""
        return self._replace(verdict=self.verdict._replace(converged=False, message=message))


def make_trace(target: Target, path: Iterate) -> Trace:
    """A path on the natural scale."""
    return Trace(target.like_params(target.free_values(path.point)), jnp.asarray(path.log_likelihood))


def make_fit(target: Target, estimate: Estimate) -> Fit:
    """An estimate on the natural scale."""
    verdict = estimate.verdict
    covariance = np.broadcast_to(verdict.covariance, (len(estimate.point),) * 2)
    noise = covariance * np.outer(verdict.shares, verdict.shares)
    return Fit(
        params=target.at(estimate.point),
        log_likelihood=jnp.asarray(estimate.log_likelihood, float),
        log_likelihood_error=jnp.asarray(estimate.log_likelihood_error, float),
        aic=jnp.asarray(2 * len(estimate.point) - 2 * estimate.log_likelihood, float),
        standard_errors=target.like_params(_natural_errors(target, estimate.point, covariance)),
        monte_carlo_errors=target.like_params(_natural_errors(target, estimate.point, noise)),
        trace=make_trace(target, estimate.path),
        searches=estimate.searches,
        _continuation=estimate.continuation,
        converged=verdict.converged,
        message=verdict.message,
        method=estimate.method,
        interrupted=estimate.interrupted,
        quasi_random=estimate.quasi_random,
    )


@jax.jit
def _natural_errors(target: Target, point: Array, covariance: Array) -> PyTree:
    """The delta method."""
    return jax.tree.map(
        lambda slope: jnp.sqrt(jnp.einsum("...i,ij,...j", slope, covariance, slope, precision="highest")),
        jax.jacfwd(target.free_values)(point),
    )
