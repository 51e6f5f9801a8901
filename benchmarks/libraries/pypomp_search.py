"""pypomp's side of `benchmarks.fit_race`, whose docstring gives the tuning and its sources."""

from collections.abc import Callable, Iterator
from itertools import count
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp import functional

from validation.fits.case import Case

PARTICLES = 1_000
WALK = 0.02
COOLING = 0.5
PASSES = 100
PASSES_A_CHUNK = 10
RATE = 0.05
LAST_RATE_FACTOR = 0.05
DECAY_STEPS = 175
STEPS_A_CHUNK = 40
WARM_UP = 10
ALPHA = 0.97

# One over the size of each coefficient's covariate, so that a step in either moves the predictor alike.
UNITS = {"b1": 1 / 1000, "b2": 1 / 0.15}

Transform = tuple[Callable[[Any], Any], Callable[[Any], Any]]
_SAME: Transform = (lambda value: value, lambda value: value)
_LOG: Transform = (jnp.log, jnp.exp)
_LOGIT: Transform = (lambda value: 2 * jnp.arctanh(value), lambda value: jnp.tanh(value / 2))
_TRANSFORMS = {
    "gompertz": dict.fromkeys(("r", "sigma", "tau", "K"), _LOG),
    "ricker": {"sigma": _LOG, "phi": _LOG},
    "poisson_regression": {"sigma": _LOG, "phi": _LOGIT},
}


def _gompertz(x: jax.Array, params: dict, shock: jax.Array) -> jax.Array:
    persistence = jnp.exp(-params["r"])
    return params["K"] ** (1 - persistence) * x**persistence * jnp.exp(shock)


_MOVES = {
    "gompertz": _gompertz,
    "ricker": lambda x, params, shock: params["log_r"] + x - jnp.exp(x) + shock,
    "poisson_regression": lambda x, params, shock: params["phi"] * x + shock,
}


def as_pomp(problem: str, case: Case) -> Any:
    """The case at its first start, with the library's transforms and a vectorised transition."""

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"x": case.model.initial(key, theta_, None)}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        shock = theta_["sigma"] * jax.random.normal(key, X_["x"].shape)
        return {"x": _MOVES[problem](X_["x"], theta_, shock)}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        ctx = SimpleNamespace(index=jnp.round(t).astype(int) - 1)
        return case.model.log_observation(Y_["y"], X_["x"], theta_, ctx)

    def transform(way: int) -> Callable[[dict], dict]:
        pairs = _TRANSFORMS[problem]
        return lambda params: {name: pairs.get(name, _SAME)[way](value) for name, value in params.items()}

    table = pd.DataFrame({"y": case.data}, index=np.arange(1.0, len(case.data) + 1))
    start = pypomp.PompParameters(case.starts[0])
    scales = pypomp.ParTrans(to_est=transform(0), from_est=transform(1))
    return pypomp.Pomp(table, start, ["x"], 0.0, rinit, rproc, dmeas=dmeas, par_trans=scales, nstep=1)


def search(key: jax.Array, problem: str, case: Case) -> Iterator[pd.DataFrame]:
    """IF2 and then gradient steps, without end. Each chunk yields all the iterates of its stage so far."""
    pomp = as_pomp(problem, case)
    struct, names = pomp.to_struct(), pomp.canonical_param_names
    units = {name: UNITS.get(name, 1.0) for name in names}
    keys = (jax.random.fold_in(key, chunk)[None] for chunk in count())

    # The functional form hands on the particles, which `Pomp.mif` would collapse to their mean at each chunk.
    particles = jnp.asarray(np.tile([case.starts[0][name] for name in names], (1, PARTICLES, 1)))
    iterates = []
    for done in range(0, PASSES, PASSES_A_CHUNK):
        size = WALK * COOLING ** (done / 50)
        walk = pypomp.RWSigma({name: size * unit for name, unit in units.items()}).geometric_cooling(COOLING)
        _, trace, particles = functional.mif(struct, particles, PARTICLES, PASSES_A_CHUNK, walk, next(keys))
        iterates.extend(np.asarray(trace, float)[0, 1:])
        yield pd.DataFrame(iterates, columns=names)

    latest, iterates = iterates[-1], []
    for done in count(0, STEPS_A_CHUNK):
        rates = pypomp.LearningRate({name: _rates(done) * unit for name, unit in units.items()})
        point = jnp.asarray(latest[None])
        _, trace = functional.train(struct, point, PARTICLES, STEPS_A_CHUNK, rates, next(keys), alpha=ALPHA)
        iterates.extend(np.asarray(trace, float)[0, 1:])
        latest = iterates[-1]
        yield pd.DataFrame(iterates, columns=names)


def _rates(done: int) -> np.ndarray:
    """The next chunk's learning rates. Each warms up, as each call starts Adam's moments afresh."""
    steps = np.arange(STEPS_A_CHUNK)
    wave = (1 + np.cos(np.pi * np.minimum((done + steps) / DECAY_STEPS, 1))) / 2
    decay = LAST_RATE_FACTOR + (1 - LAST_RATE_FACTOR) * wave
    return RATE * decay * np.minimum((steps + 1) / WARM_UP, 1)
