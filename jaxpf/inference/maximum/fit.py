"""What maximum likelihood returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.records import PyTree, describe, record, static
from jaxpf.inference.maximum.if2 import Iterate, Walk
from jaxpf.inference.maximum.verdict import Verdict
from jaxpf.inference.target import Target
from jaxpf.series import frames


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

    starts: Any
    swarms: Any
    iterates: Iterate
    walk: Walk
    names: tuple[str, ...] = static()


@record
class Fit:
    """A maximum likelihood estimate.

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

    def to_dataframe(self) -> Any:
        """A pandas table of the free parameters' estimates and errors."""
        estimates, errors, noise = (
            frames.entries(tree, "params", 0)
            for tree in (self.params, self.standard_errors, self.monte_carlo_errors)
        )
        columns = {"estimate": estimates, "standard_error": errors, "monte_carlo_error": noise}
        return frames.table(
            {name: [values[entry] for entry in errors] for name, values in columns.items()},
            {"parameter": list(errors)},
        )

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


def make_trace(target: Target, path: Iterate) -> Trace:
    """A path on the natural scale."""
    return Trace(target.like_params(target.free_values(path.point)), jnp.asarray(path.log_likelihood))


def make_fit(target: Target, estimate: Estimate) -> Fit:
    """An estimate on the natural scale."""
    verdict, shares = estimate.verdict, estimate.verdict.shares
    errors = _natural_errors(target, estimate.point, verdict.covariance)
    noise = _natural_errors(target, estimate.point, verdict.covariance * np.outer(shares, shares))
    return Fit(
        params=target.at(jnp.asarray(estimate.point)),
        log_likelihood=jnp.asarray(estimate.log_likelihood, float),
        log_likelihood_error=jnp.asarray(estimate.log_likelihood_error, float),
        aic=jnp.asarray(2 * len(estimate.point) - 2 * estimate.log_likelihood, float),
        standard_errors=target.like_params(errors),
        monte_carlo_errors=target.like_params(noise),
        trace=make_trace(target, estimate.path),
        searches=estimate.searches,
        _continuation=estimate.continuation,
        converged=verdict.converged,
        message=verdict.message,
        method=estimate.method,
        interrupted=estimate.interrupted,
    )


@jax.jit
def _natural_errors(target: Target, point: Array, covariance: Array) -> PyTree:
    """The delta method."""
    return jax.tree.map(
        lambda slope: jnp.sqrt(jnp.einsum("...i,ij,...j", slope, covariance, slope, precision="highest")),
        jax.jacfwd(target.free_values)(point),
    )
