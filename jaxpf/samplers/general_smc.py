"""The SMC sampler with any forward and backward kernels (Del Moral, Doucet and Jasra 2006).

A particle that moves from x to x' by the kernel K is weighted by
target(x') L(x | x') / (last target(x) K(x' | x)), for any density L. Taking L to be the last target
itself leaves target(x') / K(x' | x): population Monte Carlo (Cappe, Guillin, Marin and Robert 2004).
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf import random
from jaxpf.base.checks import call_traced, require_count, require_same_state
from jaxpf.base.records import PyTree, choose, length_of, record, static
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import guard_counts, log_density_from
from jaxpf.engine.selection import Carried, is_due
from jaxpf.engine.settings import Settings, make_settings
from jaxpf.engine.step import FilterState, Info
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.samplers.driver import Fields, SmcSampler, Stage, StepInputs, sample
from jaxpf.samplers.metropolis import log_posterior, square_root
from jaxpf.samplers.results import Outcome, SamplerResult
from jaxpf.samplers.space import Constraints, PriorLaw, Space, make_prior
from jaxpf.tracing.keys import Seed

_FREEDOM = 4  # The degrees of freedom of the Student-t steps.
# Of the last proposal's covariance, so that particles which have collapsed still explore.
_KEPT_SHARE = 0.1


def smc(
    key: Array,
    sample_initial: Callable[[Array], PyTree],
    log_initial: Callable[[PyTree], Array],
    log_target: Callable[[PyTree, Array], Array],
    num_particles: int,
    *,
    num_steps: int,
    sample_forward: Callable[[Array, PyTree, Array], PyTree],
    log_forward: Callable[[PyTree, PyTree, Array], Array],
    log_backward: Callable[[PyTree, PyTree, Array], Array],
    ess_threshold: float = 0.5,
    resampling: str = "systematic",
) -> SamplerResult:
    """Sample the last of a sequence of targets, with an unbiased estimate of its normalising constant.

    Step 0 weights the initial draws by the first target. Each later step ``t`` moves a particle from ``x``
    to ``x'`` by the forward kernel ``K``, and weights it by
    ``target_t(x') L(x | x') / (target_(t-1)(x) K(x' | x))``. Any backward kernel ``L`` is valid; the
    nearer it is to the law of ``x`` given ``x'``, the more even the weights. Every density but the
    targets must be normalised.

    Args:
        key: A JAX random key.
        sample_initial: ``(key) -> x``, any pytree.
        log_initial: ``(x) -> scalar``, its log density.
        log_target: ``(x, step) -> scalar``, for steps from 0 to ``num_steps`` - 1.
        num_particles: The number of particles.
        num_steps: How many targets.
        sample_forward: ``(key, x, step) -> x_next``.
        log_forward: ``(x_next, x, step) -> scalar``, its log density.
        log_backward: ``(x, x_next, step) -> scalar``, a log density of x. It must be zero wherever
            the last target is, and wherever the forward kernel could not have led to ``x_next``.
        ess_threshold: Resample when the effective sample size falls below this share of the particles.
        resampling: The scheme, as in `particle_filter`.

    Returns:
        A `SamplerResult`, whose ``log_evidence`` is the log of the last target's integral.

    References:
        Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers. Journal of the Royal
        Statistical Society B 68(3).

    The integral of ``exp(-x**2 / 2)`` is the square root of 2 pi, whose log is 0.92:

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> result = pf.samplers.smc(
    ...     jax.random.key(0), jax.random.normal, norm.logpdf, lambda x, step: -(x**2) / 2, 100, num_steps=3,
    ...     sample_forward=lambda key, x, step: 0.6 * x + 0.8 * jax.random.normal(key),
    ...     log_forward=lambda x_next, x, step: norm.logpdf(x_next, 0.6 * x, 0.8),
    ...     log_backward=lambda x, x_next, step: norm.logpdf(x, 0.6 * x_next, 0.8),
    ... )
    >>> round(float(result.log_evidence), 2)
    0.92
    """
    kernels = {"sample_forward": sample_forward, "log_forward": log_forward, "log_backward": log_backward}
    initial = make_prior(sample_initial, log_initial, None, log_target=log_target, **kernels)
    settings = make_settings(num_particles, ess_threshold=ess_threshold, resampling=resampling)
    count = require_count(num_steps, "num_steps")
    sampler = _GivenKernels(initial, count, settings, log_target, **kernels)
    return sample(key, sampler, make_settings(num_particles, resampling=resampling), count, count)


def population_monte_carlo(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    log_likelihood: Callable[[PyTree], Array],
    num_particles: int,
    *,
    constraints: Constraints = None,
    num_steps: int = 10,
) -> SamplerResult:
    """Sample a posterior by repeated importance sampling, with Student-t steps scaled to the last round.

    Each round resamples the particles, draws ``x'`` near each particle ``x`` from a kernel ``K``, and weights
    it by ``prior(x') likelihood(x') / K(x' | x)``. So each round's mean weight estimates the evidence
    by itself. It suits a few parameters.

    Args:
        key, sample_prior, log_likelihood, num_particles, constraints: As in `tempering`.
        log_prior: ``(params) -> scalar``. It must be normalised, for the evidence.
        num_steps: How many rounds, of which the first weights the prior's own draws.

    Returns:
        A `SamplerResult` of the last round, with ``log_evidence_error``.

    References:
        Cappe, Guillin, Marin and Robert (2004). Population Monte Carlo. Journal of Computational and
        Graphical Statistics 13(4).

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> functions = jax.random.normal, norm.logpdf, lambda mean: norm.logpdf(2.0, mean)
    >>> round(float(pf.samplers.population_monte_carlo(jax.random.key(0), *functions, 20_000).mean), 1)
    1.0
    """
    prior = make_prior(sample_prior, log_prior, constraints, log_likelihood=log_likelihood)
    count = require_count(num_steps, "num_steps")
    return sample(key, _Population(prior, count, log_likelihood), make_settings(num_particles), count, count)


@record
class _ImportanceSampler(SmcSampler):
    """Each particle carries the log density of the last target."""

    initial: PriorLaw
    num_steps: int = static()

    suspects = "A target, a kernel or the initial law returned NaN or an infinite weight"

    def start(self, seed: Seed, params: None, num_particles: int) -> Start:
        states, wrong = self.initial.draw(seed, num_particles)
        return Start(Carried(states, jnp.where(wrong, jnp.nan, map_without_keys(self.initial, states))))

    def _log_target(self, x: PyTree, step: Array) -> Array:
        raise NotImplementedError

    def _advance(self, seed: Seed, particles: Carried, inputs: StepInputs, propose: Callable) -> Move:
        """``propose(key, particle)`` gives a successor, and its log weight less the new target's part."""
        stage, before = inputs
        step = before.steps_taken
        states, log_ratios = lax.cond(
            step > 0,
            lambda: map_particles(propose, seed, length_of(particles), particles),
            lambda: (particles.state, -particles.extra),
        )
        log_targets = map_without_keys(lambda x: self._log_target(x, step), states)
        is_impossible = (log_targets == -jnp.inf) & ~jnp.isnan(particles.extra)
        potentials = jnp.where(is_impossible, -jnp.inf, log_targets + log_ratios)
        following = stage._replace(row=step, over=step == self.num_steps - 1)
        return Move(Carried(states, log_targets), potentials, notes=following)


@record
class _GivenKernels(_ImportanceSampler):
    schedule: Settings
    log_target: Callable[[PyTree, Array], Array] = static()
    sample_forward: Callable[[Array, PyTree, Array], PyTree] = static()
    log_forward: Callable[[PyTree, PyTree, Array], Array] = static()
    log_backward: Callable[[PyTree, PyTree, Array], Array] = static()

    def move(self, seed: Seed, particles: Carried, params: None, inputs: StepInputs) -> Move:
        step = inputs[1].steps_taken

        def propose(key: Array, particle: Carried) -> tuple[PyTree, Array]:
            move = partial(call_traced, "sample_forward", self.sample_forward)
            x = guard_counts(lambda key, x: move(key, x, step), key, particle.state)
            require_same_state(particle.state, x, "sample_forward")
            backward = log_density_from("log_backward", self.log_backward, particle.state, x, step)
            forward = log_density_from("log_forward", self.log_forward, x, particle.state, step)
            return x, backward - particle.extra - forward

        return self._advance(seed, particles, inputs, propose)

    def _log_target(self, x: PyTree, step: Array) -> Array:
        return log_density_from("log_target", self.log_target, x, step)

    def review(self, stage: Stage, state: FilterState, info: Info) -> tuple[Stage, Fields]:
        return stage._replace(resample=is_due(self.schedule, info.ess, state.steps_taken)), {}


@record
class _Population(_ImportanceSampler):
    """A stage holds the steps' covariance, and the last log mean weight, which estimates the evidence."""

    log_likelihood: Callable[[PyTree], Array] = static()

    def first_stage(self, state: FilterState) -> Stage:
        draws = state.particles.state
        return Stage((Space(self.initial, draws).covariance(draws), jnp.zeros(())))

    def move(self, seed: Seed, particles: Carried, params: None, inputs: StepInputs) -> Move:
        stage, before = inputs
        space = Space(self.initial, particles.state)
        covariance = (1 - _KEPT_SHARE) * space.covariance(particles.state) + _KEPT_SHARE * stage.own[0]
        root = square_root(covariance)
        power = (_FREEDOM + len(root)) / 2
        log_volume = len(root) / 2 * math.log(_FREEDOM * math.pi) + jnp.log(jnp.diag(root)).sum()
        log_scale = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - log_volume

        def propose(key: Array, particle: Carried) -> tuple[PyTree, Array]:
            normal_key, gamma_key = jax.random.split(key)
            spread = jnp.sqrt(_FREEDOM / 2 / random.gamma(gamma_key, _FREEDOM / 2))
            noise = jax.random.normal(normal_key, (len(root),)) * spread
            point = space.point_of(particle.state) + jnp.matmul(root, noise, precision="highest")
            log_density = log_scale - power * jnp.log1p(jnp.sum(noise**2) / _FREEDOM)
            x = space.params_of(point)
            # Far out in the tails, a parameter overflows or rounds onto its bound. Such a draw is dropped.
            usable = space.is_inside(x)
            log_ratio = jnp.where(usable, space.log_jacobian(point) - log_density, -jnp.inf)
            return choose(usable, x, particle.state), log_ratio

        stage = stage._replace(own=(covariance, stage.own[1]))
        return self._advance(seed, particles, (stage, before), propose)

    def review(self, stage: Stage, state: FilterState, info: Info) -> tuple[Stage, Fields]:
        # An early collapse does no harm, since each step stands alone.
        outcome = jnp.where(stage.over, stage.outcome, Outcome.OK)
        stage = stage._replace(own=(stage.own[0], info.log_increment), resample=True, outcome=outcome)
        return stage, {"log_evidence": info.log_increment}

    def fields(self, stage: Stage, state: FilterState) -> Fields:
        variance = jnp.maximum(1 / state.weights.ess - 1 / length_of(state.particles), 0)
        return {"log_evidence": stage.own[1], "log_evidence_error": jnp.sqrt(variance)}

    def _log_target(self, x: PyTree, step: Array) -> Array:
        return log_posterior(self.initial(x), log_density_from("log_likelihood", self.log_likelihood, x))
