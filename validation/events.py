"""The Gillespie kind against the master equation, and the ODE kind against SciPy's Radau."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import integrate, linalg, stats

import jaxpf as pf
from validation.common import Outcome, at_least, at_most, replicated, reported, within_errors

SIZE, FIRST = 20, 2
RATES = {"beta": 2.0, "gamma": 0.8}
REPORTS = np.array([3, 4, 6, 3, 1, 0])
_STATES = [(s, i) for s, i in itertools.product(range(SIZE + 1), repeat=2) if s + i <= SIZE]
_RUNS = 1_000_000


def small_sir(kind: Any, max_dt: float = 1.0) -> pf.Model:
    flows = [
        pf.Flow("S", "I", lambda x, params, ctx: params["beta"] * x["I"] / SIZE),
        pf.Flow("I", None, "gamma"),
    ]
    return pf.compartment_model(
        {"S": SIZE - FIRST, "I": FIRST},
        flows,
        lambda x, params, ctx: pf.random.Poisson(x["I"] + 0.1),
        max_dt=max_dt,
        kind=kind,
    )


def _master_equation() -> tuple[np.ndarray, np.ndarray]:
    """The initial law, and the transition matrix of one unit of time."""
    generator = np.zeros((len(_STATES),) * 2)
    for row, (s, i) in enumerate(_STATES):
        for state, rate in (((s - 1, i + 1), RATES["beta"] * s * i / SIZE), ((s, i - 1), RATES["gamma"] * i)):
            if rate:
                generator[row, [_STATES.index(state), row]] += rate, -rate
    return np.eye(len(_STATES))[_STATES.index((SIZE - FIRST, FIRST))], linalg.expm(generator)


def exact_log_likelihood() -> float:
    law, step = _master_equation()
    for y in REPORTS:
        law = law @ step * stats.poisson.pmf(y, np.array(_STATES)[:, 1] + 0.1)
    return float(np.log(law.sum()))


def against_master_equation(model: pf.Model, runs: int) -> tuple[float, float]:
    """The total variation of (S, I) at time 3 from its exact law, and the p-value of Pearson's test."""
    law, step = _master_equation()
    expected = runs * law @ np.linalg.matrix_power(step, 3)
    x = pf.particle_filter(jax.random.key(0), model, RATES, np.full(3, np.nan), runs).particles
    table = np.zeros((SIZE + 1,) * 2)
    np.add.at(table, (np.asarray(x["S"]), np.asarray(x["I"])), 1)
    found, is_rare = table[tuple(np.transpose(_STATES))], expected < 5
    pooled = [np.append(each[~is_rare], each[is_rare].sum()) for each in (found, expected)]
    return np.abs(found - expected).sum() / 2 / runs, stats.chisquare(*pooled).pvalue


def master_equation() -> Iterator[Outcome]:
    model = small_sir("gillespie")
    distance, p_value = against_master_equation(model, _RUNS)
    yield at_most("total variation", 0.01, distance)
    yield at_least("p-value of Pearson's test", 0.001, p_value)
    for max_dt in (1.0, 0.1):
        distance, _ = against_master_equation(small_sir("binomial", max_dt), _RUNS)
        yield reported(f"total variation of the binomial kind, in steps of {max_dt}", distance)
    estimate, error = replicated(lambda key: pf.log_likelihood(key, model, RATES, REPORTS, 10_000), 40)
    yield within_errors("log-likelihood", exact_log_likelihood(), estimate, error, cap=0.03)


REACTIONS = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
DECADES = pf.Series(np.zeros(11), 10.0 ** np.arange(-2, 9), t0=0)


def robertson(kind: Any) -> pf.Model:
    """Three reactions whose rates lie nine orders apart."""
    flows = [
        pf.Flow("A", "B", "k1"),
        pf.Flow("B", "C", lambda x, params, ctx: params["k2"] * x["B"]),
        pf.Flow("B", "A", lambda x, params, ctx: params["k3"] * x["C"]),
    ]
    return pf.compartment_model(
        {"A": 1, "B": 0, "C": 0},
        flows,
        lambda x, params, ctx: pf.random.Normal(x["A"], 1),
        max_dt=1e8,
        kind=kind,
    )


def robertson_by_radau(k1: float, k2: float, k3: float, tolerance: float = 1e-11) -> np.ndarray:
    def slopes(t: float, y: np.ndarray) -> list[float]:
        forward, onward, back = k1 * y[0], k2 * y[1] ** 2, k3 * y[1] * y[2]
        return [back - forward, forward - back - onward, onward]

    times = DECADES.times
    return integrate.solve_ivp(
        slopes, (0, times[-1]), [1, 0, 0], "Radau", times, rtol=tolerance, atol=1e-20
    ).y


def stiff_equation() -> Iterator[Outcome]:
    exact = robertson_by_radau(**REACTIONS)
    above, below = (robertson_by_radau(**REACTIONS | {"k1": 0.04 + step})[0] for step in (1e-5, -1e-5))
    slope = np.sum(below**2 - above**2) / 2 / 2e-5
    for is_double, margin in ((False, 1e-4), (True, 1e-7)):
        with jax.enable_x64(is_double):
            model, name = robertson("ode"), "float64" if is_double else "float32"
            states = pf.exact.trajectory(model, REACTIONS, DECADES).states
            found = np.array([states[each] for each in "ABC"], float)
            gradient = jax.grad(
                lambda at, model=model: pf.exact.trajectory(model, at, DECADES).log_likelihood
            )
            yield at_most(f"{name}: largest relative error", margin, np.abs(found / exact - 1).max())
            yield at_most(f"{name}: that of a gradient", 1e-3, abs(gradient(REACTIONS)["k1"] / slope - 1))
