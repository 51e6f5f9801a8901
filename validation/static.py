"""Waste-free SMC on the sonar data, at the setting of Dau and Chopin (2022)."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxpf as pf
from benchmarks.libraries import jax_models
from validation.common import Outcome, within

PUBLISHED_SPREAD = 0.147


def sonar() -> Iterator[Outcome]:
    functions = jax_models.sonar()
    for seed in range(3):
        result = pf.samplers.tempering(
            jax.random.key(seed), *functions, 200_000, waste_free=True, num_chains=50
        )
        yield within("log evidence", -125.42, result.log_evidence, 0.5, result.log_evidence_error)
        yield within(
            "its error over the published spread",
            1,
            np.divide(result.log_evidence_error, PUBLISHED_SPREAD),
            0.3,
        )
