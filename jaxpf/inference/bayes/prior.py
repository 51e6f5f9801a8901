"""A caller's prior, moved to the unconstrained scale."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import full_precision
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, describe, record, static
from jaxpf.inference.target import Target
from jaxpf.samplers.space import scalar


@record
class Prior:
    """A log density of the parameters on their natural scale."""

    target: Target
    function: Callable[[PyTree], Array] = static()

    @full_precision
    def __call__(self, point: Array) -> Array:
        """The log density of a point; NaN where the function is NaN or ``+inf``."""
        value = scalar(self.function(self.target.at(point)), "log_prior")
        return jnp.where(value < jnp.inf, value + self.target.transform.log_jacobian(point), jnp.nan)


def make_prior(target: Target, log_prior: Callable[[PyTree], Array], check_start: bool = True) -> Prior:
    """Refuse a prior that rules the start out."""
    if not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the parameters, not {log_prior!r}.")
    prior = Prior(target, log_prior)
    start = describe(target.params)
    try:
        value = float(jax.jit(Prior.__call__)(prior, target.start()))
    except KeyError as error:
        raise ModelError(f"`log_prior` reads {error}, which is not among {start}.") from error
    if check_start and not np.isfinite(value):
        raise ModelError(f"`log_prior` is {value} at the start, {start}. It must be finite there.")
    return prior
