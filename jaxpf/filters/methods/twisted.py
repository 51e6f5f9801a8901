"""The twisted filter, which leans each step towards all the data still to come.

A twisting function psi_t(x) approximates p(y_t, ..., y_T | x_t = x). The filter proposes from
the transition times psi_t, and looks ahead by the integral of that product. The likelihood is
unbiased for any positive psi, and has no variance if psi is exact.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import one_particle
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, entries_of, is_float, length_of, record, row
from jaxpf.engine.feynman_kac import Start
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.methods.bootstrap import Inputs
from jaxpf.filters.methods.guided import Guided
from jaxpf.filters.methods.laplace import TiltedKernel
from jaxpf.statespace.dynamics import LastStep, reset_accumulators
from jaxpf.statespace.gaussian import matmul
from jaxpf.tracing.keys import Seed


@record
class Twisting:
    """Twisting functions, with a row for ``t0`` and then one for each observation.

    With v the state's real entries as a vector, less ``centre``, a row stands for
    ``exp(slope @ v - |curvature_root @ v|^2 / 2) + exp(log_floor)``. Pass it to any filter as
    ``proposal``: it stays valid at other parameters, and good at nearby ones.
    `iterated_auxiliary_filter` makes it, and has an example.

    Attributes:
        centre: The state about which each row is expanded.
        slope: The gradient of the log of each twisting function at its centre.
        curvature_root: A square root of minus the Hessian of that log.
        log_floor: The log of a constant that is added to each function, which bounds the weights.

    References:
        Guarniero, Johansen and Lee (2017), The iterated auxiliary particle filter, Journal of the
        American Statistical Association 112.
    """

    centre: Array
    slope: Array
    curvature_root: Array
    log_floor: Array


def no_twisting(length: int, size: int) -> Twisting:
    """The twisting that leaves the bootstrap filter as it is."""
    zeros = jnp.zeros((length + 1, size))
    return Twisting(zeros, zeros, jnp.zeros((length + 1, size, size)), jnp.zeros(length + 1))


def count_real_entries(particles: PyTree) -> int:
    """The number of floating-point entries in one of these particles."""
    return sum(leaf.size for leaf in jax.tree.leaves(one_particle(particles)) if is_float(leaf))


@record
class Twisted(Guided):
    """The filter for a given twisting."""

    twisting: Twisting

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles: twisted if their law is Gaussian, and otherwise as they are."""
        plain = super().start(seed, params, num_particles)
        self._require_fit(plain.particles, params)
        first = row(lax.stop_gradient(self.twisting), 0)
        kernel = self.initial_kernel(first, params)
        structure = kernel.structure(plain.particles)
        if not (structure.gaussian and structure.size):
            return plain
        return Start(*map_particles(lambda key: kernel.draw(key, None, first.log_floor), seed, num_particles))

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array:
        """The log of the mean of the next twisting function after a step from each particle."""
        states, params = lax.stop_gradient((states_of(particles), params))
        psi = self._row(inputs[1])
        kernel = self.kernel(psi, params, inputs[1])
        log_masses = map_without_keys(kernel.log_mass, reset_accumulators(self.timeline, inputs[1], states))
        return jnp.logaddexp(log_masses, psi.log_floor)

    def propose(self, seed: Seed, before: PyTree, params: PyTree, inputs: Inputs) -> tuple[PyTree, Array]:
        """The particles after a twisted step, and the log ratios of the transition to it."""
        psi = self._row(inputs[1])
        draw = functools.partial(self.kernel(psi, params, inputs[1]).draw, log_floor=psi.log_floor)
        return map_particles(draw, seed, length_of(before), before)

    def informative(self, y: PyTree) -> bool:
        """Later observations bear on the weights even where this one is missing."""
        return True

    def kernel(self, psi: Twisting, params: PyTree, index: Array) -> TiltedKernel:
        """The step to an observation, tilted at one row of a twisting."""
        step = LastStep(self.model, params, self.timeline, index)
        return TiltedKernel(step.sample, functools.partial(log_psi, psi))

    def initial_kernel(self, psi: Twisting, params: PyTree) -> TiltedKernel:
        """The initial draw, tilted at the first row of a twisting."""
        log_target, ctx = functools.partial(log_psi, psi), self.timeline.start
        return TiltedKernel(lambda key, _: self.model.initial(key, params, ctx), log_target, "initial")

    def _row(self, index: Array) -> Twisting:
        return row(lax.stop_gradient(self.twisting), index + 1)

    def _require_fit(self, particles: PyTree, params: PyTree) -> None:
        step = LastStep(self.model, params, self.timeline, jnp.int32(0))
        structure = TiltedKernel(step.sample, lambda x: jnp.zeros(())).structure(particles)
        if not (structure.gaussian and structure.size):
            raise ModelError(
                "Twisting needs a Gaussian transition: one that is affine in the draws that it makes with "
                "jax.random.normal, and makes no others. pf.particle_filter takes any model."
            )
        wanted = len(self.timeline.num_steps) + 1, count_real_entries(particles)
        if self.twisting.centre.shape != wanted:
            raise ModelError(
                f"This twisting has shape {self.twisting.centre.shape}, but the series and the state need "
                f"{wanted}. Fit one to them with pf.iterated_auxiliary_filter."
            )


def log_psi(psi: Twisting, x: PyTree) -> Array:
    """The log of one row's Gaussian term."""
    offset = entries_of(x, is_float) - psi.centre
    return jnp.sum(psi.slope * offset) - 0.5 * jnp.sum(matmul(psi.curvature_root, offset) ** 2)
