from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp

from benchmarks import problems
from benchmarks.libraries.jax_models import MODELS


def build(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    if problem.startswith("if2_"):
        return _iterated_filtering(problem.removeprefix("if2_"), num_particles)
    return _filter(_pomp(problem), num_particles, ess_threshold)


def _pomp(problem: str) -> Any:
    if problem == "dacca":
        return pypomp.models.dacca()
    if problem == "towns":
        estimates = pypomp.models.UKMeasles.AK_mles()
        theta = pypomp.PanelParameters({"shared": None, "unit_specific": estimates})
        return pypomp.models.UKMeasles.panel_pomp(list(estimates), theta, clean=True)
    if problem == "london":
        # pypomp's default and fastest variant, which fixes alpha at 1.
        estimates = pypomp.PompParameters(pypomp.models.UKMeasles.AK_mles()["London"].to_dict())
        return pypomp.models.UKMeasles.pomp("London", estimates, clean=True)
    model, ys = MODELS[problem], problems.observations(problem)
    table = pd.DataFrame(ys, index=np.arange(1.0, len(ys) + 1)).add_prefix("y")
    is_vector = problem == "tracking"
    names = [f"x{entry}" for entry in range(4 if is_vector else 1)]

    def pack(entries: dict[str, Any], names: Any) -> jax.Array:
        return jnp.stack([entries[name] for name in names]) if is_vector else entries[names[0]]

    def unpack(x: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(names, x if is_vector else [x], strict=True))

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return unpack(model.initial(key, theta_))

    # The vectorised form, which pypomp's documentation recommends on CPU.
    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        x = pack(X_, names)
        noise = jax.random.normal(key, x.shape)
        if is_vector:
            return unpack(problems.MOTION @ x + problems.MOTION_ROOT @ noise)
        return unpack(theta_["phi"] * x + theta_.get("sigma", 1.0) * noise)

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return model.log_observation(pack(Y_, list(table.columns)), pack(X_, names), theta_)

    points = [{"phi": float(phi)} for phi in problems.SURFACE_PHI] if problem == "surface" else model.params
    return pypomp.Pomp(table, pypomp.PompParameters(points), names, 0.0, rinit, rproc, dmeas=dmeas, nstep=1)


def _iterated_filtering(problem: str, num_particles: int) -> Callable[[int], Any]:
    pomp = _pomp(problem)
    start, free = pomp.theta, problems.DACCA_FREE if problem == "dacca" else ["phi"]
    steps = {name: problems.PERTURBATION * (name in free) for name in pomp.canonical_param_names}
    walk = pypomp.RWSigma(steps).geometric_cooling(0.5)

    def run(seed: int) -> Any:
        pomp.mif(num_particles, problems.PASSES[problem], walk, key=jax.random.key(seed), theta=start)
        return np.asarray(pomp.theta.logLik)

    return run


def _filter(pomp: Any, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    def run(seed: int) -> Any:
        # pypomp resamples at every step when the threshold is 0.
        pomp.pfilter(
            J=num_particles, key=jax.random.key(seed), thresh=0.0 if ess_threshold == 1 else ess_threshold
        )
        return np.asarray(pomp.theta.logLik)

    return run
