"""`pf.nowcast` on epidemics that NumPy simulates by another law: whole infections, and a set course of R."""

import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxpf as pf
from validation.common import Outcome, at_least, at_most, reported, within

GENERATION = np.diff(stats.gamma.cdf(np.arange(16), 4, scale=1.1))
DELAY = np.diff(stats.lognorm.cdf(np.arange(22), 0.45, scale=6))
GENERATION, DELAY = GENERATION / GENERATION.sum(), DELAY / DELAY.sum()
MODEL = pf.models.renewal(GENERATION, DELAY)
WEEK = np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6])
COMPLETENESS = np.array([0.95, 0.85, 0.6, 0.3])
HORIZON, _RUN_IN, _EPIDEMICS = 14, 30, 50


class Epidemic(NamedTuple):
    """R and the final counts run on to the horizon."""

    R: np.ndarray
    final: np.ndarray
    cases: np.ndarray


def epidemic(number: int, days: int = 200, first: float | None = None) -> Epidemic:
    """Even numbers have waves. Odd ones have a lockdown and a reopening, each within about a week."""
    rng, t = np.random.default_rng(number), np.arange(-_RUN_IN, days + HORIZON)
    if number % 2:
        down, up = rng.uniform(0.2, 0.3) * days, rng.uniform(0.6, 0.7) * days
        R = 1.25 - 0.45 * stats.norm.cdf(t, down, 2) + 0.35 * stats.norm.cdf(t, up, 2)
    else:
        R = np.exp(0.25 * np.sin(2 * np.pi * (t / rng.uniform(60, 120) + rng.uniform())))
    infections = np.full(len(GENERATION) + len(t), first or 10 ** rng.uniform(1.5, 3.5))
    for day, own in enumerate(R):
        infections[day + len(GENERATION)] = rng.poisson(
            own * infections[day:][: len(GENERATION)] @ GENERATION[::-1]
        )
    means = np.convolve(infections, DELAY)[: len(infections)][-days - HORIZON :] * WEEK[t[_RUN_IN:] % 7]
    size = 10 ** rng.uniform(1, 2)
    final = rng.negative_binomial(size, size / (size + means))
    cases = final[:days].astype(float)
    cases[-len(COMPLETENESS) :] = rng.binomial(final[:days][-len(COMPLETENESS) :], COMPLETENESS)
    return Epidemic(R[_RUN_IN:], final, cases)


def nowcast_of(number: int, own: Epidemic) -> pf.Nowcast:
    return pf.nowcast(jax.random.key(number), MODEL, own.cases, HORIZON, completeness=COMPLETENESS)


def renewal_coverage() -> Iterator[Outcome]:
    of_R, of_counts, widths = [], [], []
    for number in range(_EPIDEMICS):
        result = nowcast_of(number, own := epidemic(number))
        assert result.observations is not None
        R, counts = result.states.quantiles["R"], result.observations.quantiles
        of_R.append((R[:, 0] <= own.R) & (R[:, -1] >= own.R))
        of_counts.append((counts[:, 0] <= own.final) & (counts[:, -1] >= own.final))
        widths.append(np.mean((R[:, -1] - R[:, 0])[:-HORIZON]))
    past, counted = np.array(of_R)[:, :-HORIZON], np.array(of_counts)
    yield within("95% intervals of R that cover it", 0.95, past.mean(), 0.04)
    yield reported("of those with waves", past[::2].mean())
    yield reported("of those with a lockdown", past[1::2].mean())
    yield reported("in the last week", past[:, -7:].mean())
    yield reported("their mean width", np.mean(widths))
    yield within(
        "of the incomplete counts", 0.95, counted[:, -HORIZON - len(COMPLETENESS) : -HORIZON].mean(), 0.05
    )
    yield within("of the next 14 days' counts", 0.95, counted[:, -HORIZON:].mean(), 0.05)


def renewal_calibration() -> Iterator[Outcome]:
    """On the model's own series, with parameters from the priors, the truth has uniform ranks."""
    rng, ranks = np.random.default_rng(0), []
    model = pf.models.renewal([0.3, 0.5, 0.2], [0.2, 0.5, 0.3], population=np.inf)
    shares = np.append(np.ones(28), [0.6, 0.3])
    like = pf.Series(np.zeros(30), covariates={"completeness": shares})
    for key in jax.random.split(jax.random.key(0), 80):
        week = rng.normal(size=7)
        params = {f"day_{day}": week[day] - week[0] for day in range(1, 7)}
        params |= {"R_sd": min(0.05 * rng.lognormal(), 0.25), "k": 30 * rng.lognormal(sigma=2)}
        params["persistence"] = rng.choice([0.1, 0.6, 0.85])
        truth = pf.simulate(key, model, params, like)
        cases = pf.Series(truth.observations, covariates={"completeness": shares})
        result = pf.nowcast(key, model, cases, 0, num_paths=200)
        pairs = [(result.states.paths[name][:, 15], truth.states[name][15]) for name in ("R", "infections")]
        pairs += [(result.states.paths["R"][:, -1], truth.states["R"][-1])]
        pairs += [(result.params[name], params[name]) for name in ("day_2", "R_sd", "k")]
        ranks.append([np.mean(draws < value) for draws, value in pairs])
    yield at_least(
        "least p-value of six tests of uniform ranks", 1e-3, stats.kstest(ranks, "uniform").pvalue.min()
    )


def renewal_time() -> Iterator[Outcome]:
    """In a new process, with its imports."""
    program = "from validation.renewal import *; nowcast_of(0, epidemic(0)); "
    program += "import time; print(time.process_time())"
    seconds = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
    yield at_most("CPU seconds for 200 days, parameters included", 30, float(seconds))
