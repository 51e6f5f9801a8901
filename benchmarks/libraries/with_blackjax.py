from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk
from blackjax.smc import extend_params, resampling
from blackjax.smc.waste_free import waste_free_smc

from benchmarks import problems
from benchmarks.libraries.jax_models import sonar


def build(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    """Waste-free tempering on sonar, with a random walk scaled to the particles."""
    sample_prior, log_prior, log_likelihood = sonar()
    walk = random_walk.build_additive_step()

    def sampler(root: Any) -> Any:
        return blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            lambda key, state, log_target, root: walk(key, state, log_target, random_walk.normal(root)),
            random_walk.init,
            extend_params({"root": root}),
            resampling.systematic,
            0.5,
            num_mcmc_steps=None,
            update_strategy=waste_free_smc(num_particles, num_particles // problems.SONAR_CHAINS),
        )

    @jax.jit
    def step(key: jax.Array, state: Any) -> Any:
        centred = state.particles - state.weights @ state.particles
        root = 2.38 / 61**0.5 * jnp.linalg.cholesky(centred.T * state.weights @ centred)
        state, info = sampler(root).step(key, state)
        return state, info.log_likelihood_increment

    draw = jax.jit(lambda key: jax.vmap(sample_prior)(jax.random.split(key, num_particles)))

    def run(seed: int) -> Any:
        key, own = jax.random.split(jax.random.key(seed))
        state, total = sampler(jnp.eye(61)).init(draw(own)), 0.0
        while state.tempering_param < 1:
            key, own = jax.random.split(key)
            state, increment = step(own, state)
            total += increment
        return total

    return run
