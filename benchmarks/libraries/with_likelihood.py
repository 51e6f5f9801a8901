"""jaxpf without the state's means and variances, which the peers are not asked for either."""

from collections.abc import Callable
from typing import Any

import jax

import jaxpf as pf
from benchmarks.libraries.with_jaxpf import model_params_data


def build(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    arguments = *model_params_data(problem), num_particles
    return lambda seed: pf.log_likelihood(jax.random.key(seed), *arguments, ess_threshold=ess_threshold)
