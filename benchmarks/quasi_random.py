"""The quasi-random filter beside the plain one, by variance x time."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from benchmarks.quasi_models import SETTINGS, Setting, with_series
from validation.data import MissingDataError, sterling_returns
from validation.inference import sterling_log_prior
from validation.references import scalar_kalman

PARTICLES = 4_096
RUNS = {256: 400, PARTICLES: 300, 65_536: 50}
TARGETS = {"AR(1)": 60, "volatility": 60, "Kitagawa": 60, "linear, 2 entries": 10, "Consett": 1.5}


def verdict(value: float, target: float) -> str:
    return f"target {target:g}: {'met' if value >= target else 'MISSED'}"


def in_turn(calls: Sequence[Callable[[jax.Array], Any]], runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The calls' values, with axes (run, call, ...), and their median seconds after the first."""
    values, seconds = [], []
    for seed in range(runs + 1):
        key = jax.random.key(seed)
        for call in calls:
            start = time.perf_counter()
            values.append(np.asarray(call(key), float))
            seconds.append(time.perf_counter() - start)
    shape = runs + 1, len(calls)
    return np.reshape(values, shape + values[0].shape)[1:], np.median(np.reshape(seconds, shape)[1:], axis=0)


def _beside_plain(setting: Setting, count: int, choice: Any, runs: int) -> tuple[np.ndarray, np.ndarray]:
    return in_turn(
        [
            lambda key, each=each: pf.log_likelihood(key, *setting, count, quasi_random=each)
            for each in (False, choice)
        ],
        runs,
    )


def _agree(values: np.ndarray) -> bool:
    """Whether the two mean likelihoods are within 4.5 standard errors."""
    likelihoods = np.exp(values - values.max())
    return bool(
        abs(np.diff(likelihoods.mean(axis=0))[0])
        <= 4.5 * np.sqrt(likelihoods.var(axis=0).sum() / len(values))
    )


def _settings(names: Sequence[str]) -> dict[str, Setting]:
    found = {}
    for name in names:
        try:
            found[name] = SETTINGS[name]()
        except MissingDataError as error:
            print(f"  {name} is skipped: {error}")
    return found


def gains() -> bool:
    """Print the gain at three counts. False if the two filters' mean likelihoods differ."""
    print("\nThe plain filter over the quasi-random one")
    print(f"  {'':20}{'particles':>10}{'variance':>10}{'time':>7}{'both':>8}")
    right = True
    for name, setting in _settings(list(TARGETS)).items():
        for count, runs in RUNS.items():
            values, seconds = _beside_plain(setting, count, True, runs)
            variance, speed = np.divide(*values.var(axis=0)), np.divide(*seconds)
            note = verdict(variance * speed, TARGETS[name]) if count == PARTICLES else ""
            if not _agree(values):
                right, note = False, "WRONG: the means differ"
            print(f"  {name:20}{count:10,}{variance:10.1f}{speed:7.2f}{variance * speed:8.1f}  {note}")
    return right


def over_series() -> bool:
    """Print the gain on other simulated series, since a few hard steps can decide it."""
    print(f"\nThe gain in variance x time at {PARTICLES:,} particles, on 8 series")
    right = True
    for name, setting in _settings(["Kitagawa", "linear, 2 entries"]).items():
        found = []
        for number in range(1, 9):
            values, seconds = _beside_plain(with_series(setting, number), PARTICLES, True, 150)
            found.append(np.divide(*(values.var(axis=0) * seconds)))
            right &= _agree(values)
        print(f"  {name:20}median {np.median(found):.0f}, from {min(found):.0f} to {max(found):.0f}")
    return right


def floor() -> bool:
    """Print the error as the particles grow, beside float32's spacing. False if it ends above 0.001."""
    setting = SETTINGS["AR(1)"]()
    exact = scalar_kalman(setting.data, setting.params["phi"], 1, 1)
    print(f"\nThe error on AR(1), where float32 numbers are {np.spacing(np.float32(-exact)):.2g} apart")
    for count in (2**12, 2**14, 2**16, 2**18, 2**20):
        values, _ = in_turn(
            [lambda key, count=count: pf.log_likelihood(key, *setting, count, quasi_random=True)],
            10 if count > 2**18 else 40,
        )
        error = np.sqrt(np.mean((values - exact) ** 2))
        print(f"  {count:10,} particles: root mean square {error:.2g}, mean {values.mean() - exact:.2g}")
    return bool(error < 1e-3)


def automatic() -> bool:
    """Print what "auto" gains. False if the two filters' mean likelihoods differ."""
    print(f"\nThe plain filter's variance x time over that of quasi_random='auto', {PARTICLES:,} particles")
    right = True
    for name, setting in _settings(list(SETTINGS)).items():
        is_quasi = pf.particle_filter(
            jax.random.key(0), *setting, PARTICLES, quasi_random="auto"
        ).quasi_random
        # Where it takes the plain filter, the values are the same and only the time can differ.
        values, seconds = _beside_plain(setting, PARTICLES, "auto", 200 if is_quasi else 15)
        gain = np.divide(*(values.var(axis=0) * seconds))
        right &= _agree(values)
        print(f"  {name:20}{'quasi-random' if is_quasi else 'plain':>13}{gain:9.2f}  {verdict(gain, 0.8)}")
    return right


def surface() -> bool:
    """Print the README's surface beside a plain one of 10,000 particles. False if it is less accurate."""
    model, _, ys = SETTINGS["AR(1)"]()
    grid = {"phi": np.linspace(0, 0.95, 96)}
    exact = [scalar_kalman(ys, phi, 1, 1) for phi in grid["phi"]]
    calls = {
        "plain, 10,000 particles": lambda key: (
            pf.likelihood_surface(key, model, {}, ys, 10_000, grid=grid, quasi_random=False).log_likelihood
        ),
        "default, 320 particles": lambda key: (
            pf.likelihood_surface(key, model, {}, ys, 320, grid=grid).log_likelihood
        ),
    }
    values, seconds = in_turn(list(calls.values()), 40)
    errors = np.sqrt(np.mean((values - exact) ** 2, axis=(0, 2)))
    print("\nThe AR(1) surface of 96 points")
    for name, error, each in zip(calls, errors, seconds, strict=True):
        print(f"  {name:26}{1e3 * each:7.0f} ms, root mean square error {error:.3f}")
    print(f"  {np.divide(*seconds):.1f} times sooner; {verdict(np.divide(*seconds), 5)}")
    return bool(errors[1] <= errors[0])


def sterling_chains() -> bool:
    """Print PMMH's effective samples a second, each filter at its tuned count. False if the means differ."""
    print("\nPMMH on the sterling series, 4 chains of 500 + 3,000")
    try:
        problem = (
            pf.models.stochastic_volatility(),
            {"phi": 0.975, "sigma": 0.165, "beta": 0.65},
            sterling_returns(),
        )
    except MissingDataError as error:
        print(f"  skipped: {error}")
        return True
    rates, means, variances = [], [], []
    for choice in (False, "auto"):
        key = jax.random.key(0)
        count = pf.tune_num_particles(key, *problem, quasi_random=choice)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
            posterior = pf.pmmh(
                key, *problem, count, log_prior=sterling_log_prior, num_samples=3_000, quasi_random=choice
            )
        seconds = time.perf_counter() - start
        # The prior of beta is improper, and its posterior mean infinite as phi nears 1.
        draws = np.array([posterior.samples[name].ravel() for name in ("phi", "sigma")], float)
        sizes = np.array([posterior.ess[name] for name in ("phi", "sigma")])
        rates.append(sizes.mean() / seconds)
        means.append(draws.mean(axis=1))
        variances.append(draws.var(axis=1) / sizes)
        print(f"  {'quasi-random' if posterior.quasi_random else 'plain':13}{count:5} particles", end=": ")
        print(f"{rates[-1]:.1f} a second for {seconds:.0f} s", end="; ")
        print(f"phi and sigma {means[-1].round(4)}, errors {np.sqrt(variances[-1]).round(4)}")
    print(f"  {rates[1] / rates[0]:.1f} times; {verdict(rates[1] / rates[0], 2)}")
    return bool((np.abs(means[0] - means[1]) <= 4 * np.sqrt(sum(variances))).all())
