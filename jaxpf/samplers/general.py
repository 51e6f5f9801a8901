"""The SMC sampler with any forward and backward kernels (Del Moral, Doucet and Jasra 2006).

A particle that moves from x to x' by the kernel K is weighted by
target(x') L(x | x') / (last target(x) K(x' | x)), for any density L. Taking L to be the last target
itself leaves target(x') / K(x' | x): population Monte Carlo (Cappe, Guillin, Marin and Robert 2004).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf import random
from jaxpf.base.checks import require_count, require_same_state
from jaxpf.base.records import PyTree, length_of, record, static
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.keys import Seed
from jaxpf.engine.selection import Carried, is_due
from jaxpf.engine.settings import Settings, make_settings
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.samplers.driver import Stage, sample
from jaxpf.samplers.results import Outcome, SamplerResult
from jaxpf.samplers.space import Prior, Space, make_prior, scalar, square_root

_DEGREES_OF_FREEDOM = 4
# Of the last proposal's covariance, so that a swarm which has collapsed still explores.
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

    Step 0 weights the initial draws by the first target. Each later one moves them first. Every
    density but the targets must be normalised.

    Args:
        log_target: ``(x, step) -> scalar``, for steps from 0 to ``num_steps`` - 1.
        sample_forward: ``(key, x, step) -> x_next``.
        log_forward: ``(x_next, x, step) -> scalar``, its log density.
        log_backward: ``(x, x_next, step) -> scalar``, a log density of x. It must be zero wherever
            the last target is, and wherever the forward kernel could not have led to ``x_next``.
    """
    kernels = {"sample_forward": sample_forward, "log_forward": log_forward, "log_backward": log_backward}
    initial = make_prior(sample_initial, log_initial, None, log_target=log_target, **kernels)
    settings = make_settings(num_particles, ess_threshold=ess_threshold, resampling=resampling)
    count = require_count(num_steps, "num_steps")
    sampler = _General(
        initial, settings, count, log_target, _Kernels(sample_forward, log_forward, log_backward)
    )
    return sample(key, sampler, make_settings(num_particles, resampling=resampling), count, count)


def population_monte_carlo(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    log_likelihood: Callable[[PyTree], Array],
    num_particles: int,
    *,
    constraints: Any = None,
    num_steps: int = 10,
) -> SamplerResult:
    """Repeated importance sampling of a posterior, from Student-t steps scaled to the last swarm.

    It suits a few parameters. ``log_prior`` must be normalised, for the evidence. The arguments are as
    in `tempering`.
    """
    prior = make_prior(sample_prior, log_prior, constraints, log_likelihood=log_likelihood)
    count, settings = require_count(num_steps, "num_steps"), make_settings(num_particles, ess_threshold=1)
    sampler = _Population(prior, settings, count, _Posterior(prior, log_likelihood), None)
    return sample(key, sampler, make_settings(num_particles), count, count)


class _Kernels(NamedTuple):
    sample: Callable[[Array, PyTree, Array], PyTree]
    log_forward: Callable[[PyTree, PyTree, Array], Array]
    log_backward: Callable[[PyTree, PyTree, Array], Array]


@dataclasses.dataclass(frozen=True)
class _Posterior:
    prior: Prior
    log_likelihood: Callable[[PyTree], Array]

    def __call__(self, x: PyTree, step: Array) -> Array:
        log_prior = self.prior(x)
        return jnp.where(
            log_prior == -jnp.inf, -jnp.inf, log_prior + scalar(self.log_likelihood(x), "log_likelihood")
        )


@record
class _General:
    """Each particle carries the log density of the last target."""

    initial: Prior
    schedule: Settings
    num_steps: int = static()
    log_target: Callable[[PyTree, Array], Array] = static()
    kernels: Any = static()

    @property
    def suspects(self) -> str:
        return "A target, a kernel or the initial law returned NaN or an infinite weight"

    def start(self, seed: Seed, params: None, num_particles: int) -> Start:
        swarm, wrong = self.initial.draw(seed, num_particles)
        return Start(Carried(swarm, jnp.where(wrong, jnp.nan, map_without_keys(self.initial, swarm))))

    def look_ahead(self, particles: Carried, params: None, inputs: PyTree) -> None:
        return None

    def first_stage(self, state: engine.SwarmState) -> Stage:
        return Stage(None)

    def move(
        self, seed: Seed, particles: Carried, params: None, inputs: tuple[Stage, engine.SwarmState]
    ) -> Move:
        stage, step = inputs[0], inputs[1].steps_taken
        propose, own = self._proposal(particles, stage.own, step)
        swarm, log_ratios = lax.cond(
            step > 0,
            lambda: map_particles(propose, seed, length_of(particles), particles),
            lambda: (particles.state, -particles.extra),
        )
        heights = map_without_keys(lambda x: scalar(self.log_target(x, step), "log_target"), swarm)
        potentials = jnp.where(
            (heights == -jnp.inf) & ~jnp.isnan(particles.extra), -jnp.inf, heights + log_ratios
        )
        return Move(
            Carried(swarm, heights),
            potentials,
            notes=Stage(own, step, over=step == self.num_steps - 1, outcome=stage.outcome),
        )

    def review(
        self, stage: Stage, state: engine.SwarmState, info: engine.Info
    ) -> tuple[Stage, dict[str, PyTree]]:
        resample = is_due(self.schedule, info.ess, state.steps_taken)
        return stage._replace(resample=resample), {}

    def fields(self, stage: Stage, state: engine.SwarmState) -> dict[str, PyTree]:
        return {"log_evidence": state.log_likelihood.value}

    def _proposal(self, particles: Carried, own: Any, step: Array) -> tuple[Callable[..., PyTree], Any]:
        """From a key and a particle to its successor, and the log weight less the new target's part."""

        def propose(key: Array, particle: Carried) -> tuple[PyTree, Array]:
            x = self.kernels.sample(key, particle.state, step)
            require_same_state(particle.state, x, "sample_forward")
            backward = scalar(self.kernels.log_backward(particle.state, x, step), "log_backward")
            return x, backward - particle.extra - scalar(
                self.kernels.log_forward(x, particle.state, step), "log_forward"
            )

        return propose, own


@record
class _Population(_General):
    """Its own notes are the steps' covariance, and the last mean weight: each estimates the evidence."""

    def first_stage(self, state: engine.SwarmState) -> Stage:
        swarm = state.particles.state
        return Stage((Space(self.initial, swarm).covariance(swarm), jnp.zeros(())))

    def review(
        self, stage: Stage, state: engine.SwarmState, info: engine.Info
    ) -> tuple[Stage, dict[str, PyTree]]:
        # An early collapse does no harm, since each step stands alone.
        stage = (
            super()
            .review(stage, state, info)[0]
            ._replace(outcome=jnp.where(stage.over, stage.outcome, Outcome.OK))
        )
        return stage._replace(own=(stage.own[0], info.log_increment)), {"log_evidence": info.log_increment}

    def fields(self, stage: Stage, state: engine.SwarmState) -> dict[str, PyTree]:
        variance = jnp.maximum(1 / state.weights.ess - 1 / self.schedule.num_particles, 0)
        return {"log_evidence": stage.own[1], "log_evidence_error": jnp.sqrt(variance)}

    def _proposal(self, particles: Carried, own: Any, step: Array) -> tuple[Callable[..., PyTree], Any]:
        space, freedom = Space(self.initial, particles.state), _DEGREES_OF_FREEDOM
        covariance = (1 - _KEPT_SHARE) * space.covariance(particles.state) + _KEPT_SHARE * own[0]
        root, size = square_root(covariance), len(covariance)
        constant = (
            math.lgamma((freedom + size) / 2)
            - math.lgamma(freedom / 2)
            - size / 2 * math.log(freedom * math.pi)
        )
        log_scale = constant - jnp.log(jnp.diag(root)).sum()

        def propose(key: Array, particle: Carried) -> tuple[PyTree, Array]:
            first, second = jax.random.split(key)
            noise = jax.random.normal(first, (size,)) * jnp.sqrt(
                freedom / 2 / random.gamma(second, freedom / 2)
            )
            point = space.point_of(particle.state) + jnp.matmul(root, noise, precision="highest")
            log_density = log_scale - (freedom + size) / 2 * jnp.log1p(jnp.sum(noise**2) / freedom)
            x = space.params_of(point)
            # Far out in the tails, a parameter overflows or rounds onto its bound. Such a draw is dropped.
            usable = space.is_inside(x)
            x = jax.tree.map(lambda new, old: jnp.where(usable, new, old), x, particle.state)
            return x, jnp.where(usable, space.log_jacobian(point) - log_density, -jnp.inf)

        return propose, (covariance, own[1])
