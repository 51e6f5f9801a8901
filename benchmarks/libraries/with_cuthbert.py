import functools
from collections.abc import Callable
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib.resampling import ess_decorator, systematic
from cuthbertlib.smc.smoothing import mcmc

from benchmarks import problems
from benchmarks.libraries.jax_models import MODELS, compiled


def build(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    model, ys = MODELS[problem], jnp.asarray(problems.observations(problem))
    resample = (
        systematic.resampling if ess_threshold == 1 else ess_decorator(systematic.resampling, ess_threshold)
    )

    def run_filter(key: jax.Array, params: Any) -> Any:
        bootstrap = particle_filter.build_filter(
            init_sample=lambda key: model.initial(key, params),
            propagate_sample=lambda key, x, y: model.transition(key, x, params),
            log_potential=lambda x_before, x, y: model.log_observation(y, x, params),
            n_filter_particles=num_particles,
            resampling_fn=resample,
        )
        initial_key, filter_key = jax.random.split(key)
        return cuthbert.filter(bootstrap, ys, bootstrap.init_prepare(key=initial_key), key=filter_key)

    def log_likelihood(key: jax.Array, params: Any) -> jax.Array:
        return run_filter(key, params).log_normalizing_constant[-1]

    def smoothed_means(key: jax.Array, params: Any) -> jax.Array:
        smoother = backward_sampler.build_smoother(
            log_potential=lambda x_before, x, y: model.log_transition(x, x_before, params),
            backward_sampling_fn=functools.partial(mcmc.simulate, n_steps=1),
            resampling_fn=systematic.resampling,
            n_smoother_particles=num_particles,
        )
        filter_key, smoother_key = jax.random.split(key)
        paths = cuthbert.smoother(smoother, run_filter(filter_key, params), key=smoother_key).particles
        return paths[1:].mean(axis=1)

    return compiled(problem, smoothed_means if problem == "smoothing" else log_likelihood)
