"""Problems with known answers, and timing one while its answer is checked."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxpf as pf

RUNS = 8
_LENGTH = 100
_ENTRIES = 12
# With so few runs, Student's t passes this once in 2,000 times.
_MOST_ERRORS = 6
_LONDON_PARTICLES = 10_000
# pomp's estimate for He, Ionides and King's (2010) parameters.
LONDON = -3801.6
HEADINGS = f"{'':36}{'ms':>9}{'ns a step':>11}{'compile s':>11}{'expected':>11}{'found':>11}  repeats"


class Trial(NamedTuple):
    """A function of a key, and the number that it should give on average."""

    name: str
    particle_steps: int | None
    estimate: Callable[[Array], Array]
    expected: float
    slack: float
    """For a bias, or for the error of a published figure."""
    widest: float
    """A tolerance beyond this would show nothing."""


def line_of(row: dict[str, Any]) -> str:
    """What `measure` gives, to go under `HEADINGS`."""
    speed = "" if row["nanoseconds"] is None else f"{row['nanoseconds']:.3g}"
    return (
        "{name:36}{milliseconds:9.1f}{0:>11}{compile_seconds:11.1f}{expected:11.3f}{found:11.3f}"
        "  {1:9}{verdict}"
    ).format(speed, "yes" if row["repeats"] else "no", **row)


def measure(trial: Trial) -> dict[str, Any]:
    """Its times, and a verdict on its answer."""
    seconds, values = [], []
    for seed in (0, *range(RUNS)):
        start = time.perf_counter()
        values.append(float(trial.estimate(jax.random.key(seed))))
        seconds.append(time.perf_counter() - start)
    usual = float(np.median(seconds[1:]))
    found = float(np.mean(values[1:]))
    tolerance = trial.slack + _MOST_ERRORS * np.std(values[1:], ddof=1) / RUNS**0.5
    verdict = "right" if abs(found - trial.expected) <= tolerance else "WRONG"
    return {
        "name": trial.name,
        "milliseconds": 1e3 * usual,
        "nanoseconds": trial.particle_steps and 1e9 * usual / trial.particle_steps,
        "compile_seconds": max(seconds[0] - usual, 0),
        "expected": trial.expected,
        "found": found,
        "repeats": values[0] == values[1],
        "verdict": "too noisy to tell" if verdict == "right" and tolerance > trial.widest else verdict,
    }


def standard_trials(count: int) -> Iterator[Trial]:
    """With so many particles, for all but London."""
    model, params = pf.models.ar1(), {"phi": 0.6}
    with jax.default_device(jax.devices("cpu")[0]):
        ys = np.asarray(pf.simulate(jax.random.key(0), model, params, _LENGTH).observations)
        exact, score = jax.value_and_grad(
            lambda phi: pf.exact.kalman_filter(model, {"phi": phi}, ys).log_likelihood
        )(0.6)
    steps = count * _LENGTH

    def estimate(key: Array, phi: float = 0.6, **options: Any) -> Array:
        return pf.log_likelihood(key, model, {"phi": phi}, ys, count, **options)

    yield Trial("AR(1)", steps, estimate, float(exact), 0.01, 0.5)
    yield Trial(
        "AR(1), quasi-random", steps, lambda key: estimate(key, quasi_random=True), float(exact), 0.001, 0.1
    )
    yield Trial(
        "AR(1), gradient", steps, jax.jit(lambda key: jax.grad(estimate, 1)(key, 0.6)), float(score), 0.1, 5
    )
    # Far from zero, a product that keeps three digits would be off by more than the noise.
    wide = _turning_model(level=1000.0)
    yield Trial(
        f"linear, {_ENTRIES} entries",
        steps,
        lambda key: pf.log_likelihood(key, wide, params, ys + 1000, count),
        float(exact),
        0.02,
        0.5,
    )
    london = pf.models.measles(), pf.models.LONDON_MEASLES_PARAMS, pf.datasets.london_measles()
    daily = _LONDON_PARTICLES * 7 * len(london[2])
    # The log of an estimate is low by half its variance.
    yield Trial(
        "London measles",
        daily,
        lambda key: pf.log_likelihood(key, *london, _LONDON_PARTICLES),
        LONDON,
        1.5,
        6,
    )


def _turning_model(level: float) -> pf.Model:
    """AR(1) about a level, seen beside entries that a rotation mixes. So its likelihood is that of AR(1)."""
    turn = np.eye(_ENTRIES)
    turn[1:, 1:] = np.linalg.qr(np.random.default_rng(0).normal(size=(_ENTRIES - 1, _ENTRIES - 1)))[0]
    centre = level * np.eye(_ENTRIES)[0]
    return pf.Model(
        lambda key, params, ctx: jax.numpy.asarray(centre),
        lambda key, x, params, ctx: (
            (params["phi"] * turn) @ x + (1 - params["phi"]) * centre + jax.random.normal(key, x.shape)
        ),
        lambda y, x, params, ctx: norm.logpdf(y, x[0]),
    )
