import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from benchmarks import problems
from benchmarks.libraries.jax_models import MODELS, sonar


def as_model(problem: str) -> pf.Model:
    """The problem as a user would write it; not a ready-made model."""
    functions = MODELS[problem]
    return pf.Model(
        initial=lambda key, params, ctx: functions.initial(key, params),
        transition=lambda key, x, params, ctx: functions.transition(key, x, params),
        log_observation=lambda y, x, params, ctx: functions.log_observation(y, x, params),
        log_transition=functions.log_transition
        and (lambda x_next, x, params, ctx: functions.log_transition(x_next, x, params)),
    )


def model_params_data(problem: str) -> tuple[pf.Model, Any, Any]:
    # The two epidemics are written the plain way, with nothing that a user's model lacks.
    if problem == "dacca":
        return pf.models.cholera(), pf.models.DACCA_CHOLERA_PARAMS, pf.datasets.dacca_cholera()
    if problem == "london":
        # As pypomp has it: alpha is 1, and the week of 1955-08-26 is missing.
        data = pf.datasets.london_measles()
        cases = np.where(np.abs(data.times - 1955.648) < 0.001, np.nan, data.values)
        params = pf.models.LONDON_MEASLES_PARAMS | {"alpha": 1.0}
        return pf.models.measles(), params, pf.Series(cases, data.times, data.t0, data.covariates)
    if problem == "towns":
        # As pypomp has it, alpha is 1.
        return (
            pf.models.measles(),
            pf.datasets.twenty_towns_params() | {"alpha": 1.0},
            pf.datasets.twenty_towns(),
        )
    return as_model(problem), MODELS[problem].params, problems.observations(problem)


def _iterated_filtering(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    arguments = *model_params_data(problem), num_particles
    options: dict[str, Any] = {
        "free": problems.DACCA_FREE if problem == "dacca" else ["phi"],
        "num_iterations": problems.PASSES[problem],
        "perturbation": problems.PERTURBATION,
        "ess_threshold": ess_threshold,
        "quasi_random": False,
    }
    # So short a search has not converged. The two filters that close it count in our time.
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    return lambda seed: pf.mle(
        jax.random.key(seed), *arguments, refine=None, replicates=2, progress=False, **options
    ).trace.log_likelihood[-1]


def _pmmh(num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    model, params, data = model_params_data("ar1")
    arguments = model.replace(constraints={"phi": pf.interval(-1, 1)}), params, data, num_particles
    options: dict[str, Any] = {
        "log_prior": lambda params: 0.0,
        "num_warmup": problems.WARMUP,
        "num_samples": problems.DRAWS,
        "ess_threshold": ess_threshold,
        "quasi_random": False,
    }
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    return lambda seed: pf.pmmh(
        jax.random.key(seed), *arguments, num_chains=1, progress=False, **options
    ).samples["phi"]


def build(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    if problem.startswith("if2_"):
        return _iterated_filtering(problem.removeprefix("if2_"), num_particles, ess_threshold)
    if problem == "sonar":
        functions, chains = sonar(), {"waste_free": True, "num_chains": problems.SONAR_CHAINS}
        return lambda seed: (
            pf.samplers.tempering(jax.random.key(seed), *functions, num_particles, **chains).log_evidence
        )
    if problem == "sqmc":
        ar1 = *model_params_data("ar1"), num_particles
        return lambda seed: pf.log_likelihood(jax.random.key(seed), *ar1, quasi_random=True)
    if problem == "pmmh":
        return _pmmh(num_particles, ess_threshold)
    arguments = *model_params_data(problem), num_particles
    call: Any = pf.particle_filter
    options: dict[str, Any] = {"ess_threshold": ess_threshold}
    if problem == "smoothing":
        return lambda seed: pf.smooth(jax.random.key(seed), *arguments, method="backward", **options).mean
    if problem == "surface":
        call = pf.likelihood_surface
        options |= {"grid": {"phi": problems.SURFACE_PHI}, "progress": False, "quasi_random": False}
    return lambda seed: call(jax.random.key(seed), *arguments, **options).log_likelihood
