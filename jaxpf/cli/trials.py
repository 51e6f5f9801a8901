"""``jaxpf benchmark``: timing problems with known answers, while those answers are checked."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import click
import jax
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.cli.messages import WARNING_STATUS, show
from jaxpf.cli.options import Request
from jaxpf.cli.output import print_json

RUNS = 8
_LENGTH = 100
_ENTRIES = 12
# With so few runs, Student's t passes this once in 2,000 times.
_MAX_ERRORS = 6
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


def benchmark(request: Request) -> None:
    """Print a row for each problem, and exit with `WARNING_STATUS` unless all are right."""
    device = jax.devices()[0].device_kind
    if not request.json:
        show(f"jaxpf {pf.__version__} and JAX {jax.__version__} on {device}; the mean of {RUNS} runs")
        show(HEADINGS)
    rows = []
    for trial in standard_trials(request.particles):
        rows.append(measure(trial))
        if not request.json:
            show(line_of(rows[-1]))
    if request.json:
        print_json({"device": device, "problems": rows})
    if any(row["verdict"] != "right" for row in rows):
        click.get_current_context().exit(WARNING_STATUS)


def line_of(row: dict[str, Any]) -> str:
    """A result of `measure` as text, to go under `HEADINGS`."""
    speed = "" if row["nanoseconds"] is None else f"{row['nanoseconds']:.3g}"
    times = f"{row['milliseconds']:9.1f}{speed:>11}{row['compile_seconds']:11.1f}"
    answers = f"{row['expected']:11.3f}{row['found']:11.3f}  {'yes' if row['repeats'] else 'no':9}"
    return f"{row['name']:36}{times}{answers}{row['verdict']}"


def measure(trial: Trial) -> dict[str, Any]:
    """A trial's times, and a verdict on its answer."""
    seconds, values = [], []
    for seed in (0, *range(RUNS)):
        start = time.perf_counter()
        values.append(float(trial.estimate(jax.random.key(seed))))
        seconds.append(time.perf_counter() - start)
    usual = float(np.median(seconds[1:]))
    found = float(np.mean(values[1:]))
    tolerance = trial.slack + _MAX_ERRORS * np.std(values[1:], ddof=1) / RUNS**0.5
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
    """The problems of the benchmark. All but London's measles get ``count`` particles."""
    model, params = pf.models.ar1(), {"phi": 0.6}
    with jax.default_device(jax.devices("cpu")[0]):
        ys = np.asarray(pf.simulate(jax.random.key(0), model, params, _LENGTH).observations)
        exact, score = jax.value_and_grad(
            lambda phi: pf.exact.kalman_filter(model, {"phi": phi}, ys).log_likelihood
        )(0.6)
    steps = count * _LENGTH

    def estimate(key: Array, phi: float = 0.6, **options: Any) -> Array:
        return pf.log_likelihood(key, model, {"phi": phi}, ys, count, **options)

    def estimator(*arguments: Any) -> Callable[[Array], Array]:
        return lambda key: pf.log_likelihood(key, *arguments)

    yield Trial("AR(1)", steps, estimate, float(exact), 0.01, 0.5)
    quasi_random = functools.partial(estimate, quasi_random=True)
    yield Trial("AR(1), quasi-random", steps, quasi_random, float(exact), 0.001, 0.1)
    gradient = jax.jit(lambda key: jax.grad(estimate, 1)(key, 0.6))
    yield Trial("AR(1), gradient", steps, gradient, float(score), 0.1, 5)
    # Far from zero, a product that keeps three digits would be off by more than the noise.
    rotated = estimator(_rotating_model(level=1000.0), params, ys + 1000, count)
    yield Trial(f"linear, {_ENTRIES} entries", steps, rotated, float(exact), 0.02, 0.5)
    london = pf.models.measles(), pf.models.LONDON_MEASLES_PARAMS, pf.datasets.london_measles()
    measles = estimator(*london, _LONDON_PARTICLES)
    # The log of an estimate is low by half its variance.
    yield Trial("London measles", _LONDON_PARTICLES * 7 * len(london[2]), measles, LONDON, 1.5, 6)


def _rotating_model(level: float) -> pf.Model:
    """AR(1) about a level, seen beside entries that a rotation mixes. So its likelihood is that of AR(1)."""
    rotation = np.eye(_ENTRIES)
    rotation[1:, 1:] = np.linalg.qr(np.random.default_rng(0).normal(size=(_ENTRIES - 1, _ENTRIES - 1)))[0]
    centre = level * np.eye(_ENTRIES)[0]
    return pf.Model(
        lambda key, params, ctx: jax.numpy.asarray(centre),
        lambda key, x, params, ctx: (
            (params["phi"] * rotation) @ x + (1 - params["phi"]) * centre + jax.random.normal(key, x.shape)
        ),
        lambda y, x, params, ctx: norm.logpdf(y, x[0]),
    )
