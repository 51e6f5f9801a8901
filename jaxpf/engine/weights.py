"""Log weights and their normalisation, the running log-likelihood, and the state that holds both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree
from jaxpf.engine.invalid import nan_as_infinity
from jaxpf.engine.resampling.schemes import take
from jaxpf.engine.shards import ONE_DEVICE, Shards
from jaxpf.tracing.fusion import materialise, particle_sum


class Weights(NamedTuple):
    """The particles' weights, in the forms that a step needs."""

    log: Array
    """Log weights, shifted so that the weights average 1."""
    scaled: Array
    """The weights over the largest: kept so that resampling need not exponentiate again."""
    ess: Array

    @property
    def normalised(self) -> Array:
        """Weights that sum to 1."""
        return self.scaled / particle_sum(self.scaled)

    @property
    def log_normalised(self) -> Array:
        """Logs of weights that sum to 1."""
        return self.log - jnp.log(float(self.log.shape[0]))


def equal_weights(num_particles: int, shards: Shards) -> Weights:
    """The weights of fresh particles."""
    size = num_particles // shards.count
    return Weights(jnp.zeros(size), jnp.ones(size), jnp.full((), num_particles, float))


class Unnormalised(NamedTuple):
    """`Weights.log` before its last subtraction, which the next pass over the particles makes for nothing."""

    shifted: Array
    log_mean: Array

    @property
    def log(self) -> Array:
        """The normalised log weights."""
        return self.shifted - self.log_mean


def reweight(
    log_weights: Array, proposed: Array, shards: Shards = ONE_DEVICE
) -> tuple[Weights, Array, Unnormalised]:
    """Normalise ``proposed`` log weights, and give the log of their mean.

    That is ``-inf`` if all are zero, and NaN if one is NaN or ``+inf``. The earlier ``log_weights``
    are then kept, so that later steps have particles to work on.
    """
    proposed = materialise(nan_as_infinity(proposed))
    # Worked out again in a later pass, a huge log weight might round to far above the largest.
    proposed, largest = lax.optimization_barrier((proposed, lax.stop_gradient(proposed).max()))
    largest = shards.max(lax.stop_gradient(largest))
    usable = jnp.isfinite(largest)
    # Weights that average 1 have a maximum between 1 and N, so they need no shift.
    shifted = jnp.where(usable, proposed - largest, log_weights)
    scaled = materialise(jnp.exp(shifted))
    total, squares = shards.sum((particle_sum(scaled), particle_sum(scaled**2)))
    parts = Unnormalised(shifted, jnp.log(total / (proposed.shape[0] * shards.count)))
    # The NaN is made only when it is meant, so that `jax_debug_nans` does not stop at it.
    log_mean = jnp.where(usable, largest + parts.log_mean, largest - jnp.maximum(largest, 0))
    return Weights(parts.log, scaled, total**2 / squares), log_mean, parts


@jax.custom_jvp
def weights_after_resampling(log_weights: Array, ancestors: Array) -> Array:
    """Equal weights whose derivative is that of each parent's log weight.

    The parameters change which particles survive, and autodiff cannot see that through
    integer indices. With this term the gradient of the log-likelihood is a consistent
    estimate of the score (Scibior and Wood 2021); it costs nothing until differentiated.
    """
    # Under vmap the value must be batched whenever its derivative is. This compiles to zeros.
    return jnp.where(False, take(log_weights, ancestors), 0)


@weights_after_resampling.defjvp
def _inherit_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # These zeros must carry the derivative themselves: inside a loop, a Hessian does not see this rule again.
    parents = take(*primals)
    zeros = jnp.where(jnp.isfinite(parents), parents - lax.stop_gradient(parents), 0)
    return zeros, take(tangents[0], primals[1])


@jax.custom_jvp
def unless_differentiated(cheap: Array, differentiable: Array) -> Array:
    """The first of two equal arrays; but the second, if a derivative is taken."""
    return cheap


unless_differentiated.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


class CompensatedSum(NamedTuple):
    """A running sum that keeps what rounding drops (Knuth's two-sum)."""

    rounded: Array
    lost: Array

    def add(self, term: Array) -> "CompensatedSum":
        """The sum with one more term."""
        rounded = self.rounded + term
        absorbed = rounded - self.rounded
        error = (self.rounded - (rounded - absorbed)) + (term - absorbed)
        error = jnp.where(jnp.isfinite(rounded), lax.stop_gradient(error), 0)
        return CompensatedSum(rounded, self.lost + error)

    @property
    def value(self) -> Array:
        """The sum."""
        return self.rounded + self.lost


class FilterState(NamedTuple):
    """A filter between two steps: its weighted particles, and what the run has accumulated."""

    particles: PyTree
    weights: Weights
    resample: Array
    """Whether resampling is due, unless a look-ahead says otherwise."""
    log_likelihood: CompensatedSum
    steps_taken: Array
    status: Array
    failed_step: Array
