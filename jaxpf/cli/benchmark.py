"""``jaxpf benchmark``: whether this machine's device gives the right answers, and how fast."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import click
import jax
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.cli.messages import DOUBTFUL_STATUS, show
from jaxpf.cli.options import Request
from jaxpf.cli.output import print_json

_RUNS = 8
_LENGTH = 100
_ENTRIES = 12
# With so few runs, Student's t passes this once in 2,000 times.
_MOST_ERRORS = 6
_LONDON_PARTICLES = 10_000
# pomp's estimate for He, Ionides and King's (2010) parameters.
_LONDON = -3801.6


class _Trial(NamedTuple):
    name: str
    particle_steps: int
    estimate: Callable[[Array], Array]
    expected: float
    slack: float
    """For a bias, or for the error of a published figure."""
    widest: float
    """A tolerance beyond this would show nothing."""


def benchmark(request: Request) -> None:
    """Print a row for each problem, and exit with `DOUBTFUL_STATUS` unless all are right."""
    device = jax.devices()[0].device_kind
    if not request.json:
        show(f"jaxpf {pf.__version__} and JAX {jax.__version__} on {device}; the mean of {_RUNS} runs")
        show(f"{'':28}{'ms':>9}{'ns a step':>11}{'compile s':>11}{'expected':>11}{'found':>11}  repeats")
    rows = []
    for trial in _trials(request.particles):
        rows.append(row := _measure(trial))
        if not request.json:
            show(
                "{name:28}{milliseconds:9.1f}{nanoseconds:11.2f}{compile_seconds:11.1f}{expected:11.3f}"
                "{found:11.3f}  {0:9}{verdict}".format("yes" if row["repeats"] else "no", **row)
            )
    if request.json:
        print_json({"device": device, "problems": rows})
    if any(row["verdict"] != "right" for row in rows):
        click.get_current_context().exit(DOUBTFUL_STATUS)


def _measure(trial: _Trial) -> dict[str, Any]:
    seconds, values = [], []
    for seed in (0, *range(_RUNS)):
        start = time.perf_counter()
        values.append(float(trial.estimate(jax.random.key(seed))))
        seconds.append(time.perf_counter() - start)
    usual = float(np.median(seconds[1:]))
    found = float(np.mean(values[1:]))
    tolerance = trial.slack + _MOST_ERRORS * np.std(values[1:], ddof=1) / _RUNS**0.5
    verdict = "right" if abs(found - trial.expected) <= tolerance else "WRONG"
    return {
        "name": trial.name,
        "milliseconds": 1e3 * usual,
        "nanoseconds": 1e9 * usual / trial.particle_steps,
        "compile_seconds": max(seconds[0] - usual, 0),
        "expected": trial.expected,
        "found": found,
        "repeats": values[0] == values[1],
        "verdict": "too noisy to tell" if verdict == "right" and tolerance > trial.widest else verdict,
    }


def _trials(count: int) -> Iterator[_Trial]:
    model, params = pf.models.ar1(), {"phi": 0.6}
    with jax.default_device(jax.devices("cpu")[0]):
        ys = np.asarray(pf.simulate(jax.random.key(0), model, params, _LENGTH).observations)
        exact, score = jax.value_and_grad(
            lambda phi: pf.exact.kalman_filter(model, {"phi": phi}, ys).log_likelihood
        )(0.6)
    steps = count * _LENGTH

    def estimate(key: Array, phi: float = 0.6, **options: Any) -> Array:
        return pf.log_likelihood(key, model, {"phi": phi}, ys, count, **options)

    yield _Trial("AR(1)", steps, estimate, float(exact), 0.01, 0.5)
    yield _Trial(
        "AR(1), quasi-random", steps, lambda key: estimate(key, quasi_random=True), float(exact), 0.001, 0.1
    )
    yield _Trial(
        "AR(1), gradient", steps, jax.jit(lambda key: jax.grad(estimate, 1)(key, 0.6)), float(score), 0.1, 5
    )
    # Far from zero, a product that keeps three digits would be off by more than the noise.
    wide = _turning_model(level=1000.0)
    yield _Trial(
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
    yield _Trial(
        "London measles",
        daily,
        lambda key: pf.log_likelihood(key, *london, _LONDON_PARTICLES),
        _LONDON,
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
