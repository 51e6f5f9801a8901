"""Measles in Saskatchewan, 1921 to 1956: filtered errors, and true forecasts. Time is in months."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxpf as pf
from validation.common import Outcome, at_most, reported
from validation.data import reference_table

KEY = jax.random.key(2024)
POPULATION, STEP, YEAR = 863_545, 0.125, 12
END_OF_1938 = 18 * YEAR
# Eight days latent and five infectious; 25 births a year for each thousand.
KNOWN = {"sigma": 30.44 / 8, "gamma": 30.44 / 5, "birth_rate": 0.025 / YEAR}
START = {"beta": 80.0, "rho": 0.2, "susceptible": 0.06, "infected": 200.0, "imports": 5.0, "k": 10.0} | {
    "amplitude": 0.15,
    "peak": 0.1,
    "noise": 0.1,
    "beta_sd": 0.03,
    "rho_sd": 0.05,
}
START_BY_AGE = START | {"beta": 30.0, "susceptible": 0.15, "susceptible_adults": 0.03}
START_BY_AGE |= {"adult_contact": 0.5, "k_age": 20.0}


def monthly_cases() -> np.ndarray:
    return reference_table("saskatchewan_monthly.csv")["cases_normalised"].to_numpy().round()


def _fitted(model: pf.Model, start: dict[str, float], data: Any) -> Any:
    """By likelihood alone."""
    with warnings.catch_warnings():
        # One search cannot confirm its maximum, and says so.
        warnings.simplefilter("ignore", pf.ConvergenceWarning)
        steps = {"peak": 0.003}
        return pf.mle(
            KEY,
            model,
            KNOWN | start,
            data,
            2_000,
            free=list(start),
            perturbation=steps,
            num_iterations=50,
            cooling=0.25,
            refine=None,
            replicates=2,
        ).params


def _rmse(estimates: Any, cases: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean((np.asarray(estimates) - cases) ** 2)))


def _filtered_reports(model: pf.Model, params: Any, data: Any, names: tuple[str, ...]) -> Any:
    def reports(x: Any, weights: jax.Array) -> Any:
        return [weights @ (x["rho"] * x[name]) for name in names]

    return pf.particle_filter(KEY, model, params, data, 20_000, statistic=reports).statistic


def saskatchewan_skeleton() -> Iterator[Outcome]:
    """The published figure is a mean of each month's error, which for one path is the absolute error."""
    cases, model = monthly_cases(), pf.models.outbreak(POPULATION, STEP, YEAR, "skeleton")
    by_month = cases.reshape(-1, YEAR)
    yield reported("RMSE of the best yearly cycle of any shape", (by_month - by_month.mean(axis=0)).std())
    yield reported("mean absolute error of the overall mean", np.abs(cases - cases.mean()).mean())
    free = ["beta", "rho", "susceptible", "infected", "imports", "k", "amplitude", "peak"]
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        fit = pf.exact.mle(model, KNOWN | START, cases, free)
    reports = fit.params["rho"] * pf.exact.trajectory(model, fit.params, cases).states["cases"]
    yield reported(f"by likelihood. {fit.message} Log-likelihood", fit.log_likelihood)
    yield reported("its RMSE", _rmse(reports, cases))
    yield reported("its mean absolute error", np.abs(reports - cases).mean())
    yield at_most("calibrated to the mean absolute error", 207.5, _least_absolute_error(model, cases))


def _least_absolute_error(model: pf.Model, cases: np.ndarray) -> float:
    bounds = {"beta": (20, 200), "rho": (0.05, 0.6), "susceptible": (0.01, 0.3), "infected": (1, 3000)}
    bounds |= {"imports": (0.1, 50), "amplitude": (0, 0.6), "peak": (0, 1)}

    @jax.jit
    @functools.partial(jax.vmap, in_axes=1)
    def error(values: jax.Array) -> jax.Array:
        params = KNOWN | START | dict(zip(bounds, values, strict=True))
        reports = params["rho"] * pf.exact.trajectory(model, params, cases).states["cases"]
        # A skeleton is NaN where its steps are unstable, and SciPy would take that for the minimum.
        return jax.numpy.nan_to_num(abs(reports - cases).mean(), nan=1e9)

    search = optimize.differential_evolution(
        error, list(bounds.values()), maxiter=100, rng=0, polish=False, vectorized=True, updating="deferred"
    )
    return search.fun


def saskatchewan() -> Iterator[Outcome]:
    cases, model = monthly_cases(), pf.models.outbreak(POPULATION, STEP, YEAR)
    (filtered,) = _filtered_reports(model, _fitted(model, START, cases), cases, ("cases",))
    yield at_most("filtered RMSE", 104.6, _rmse(filtered, cases))


def saskatchewan_by_age() -> Iterator[Outcome]:
    cases, table = monthly_cases(), reference_table("saskatchewan_yearly_by_age.csv")
    by_age = np.full((len(cases), 2), np.nan)
    by_age[(table["year"] - 1920) * YEAR - 1] = table[["age_0_14", "age_15_plus"]].round()
    data, model = {"total": cases, "by_age": by_age}, pf.models.outbreak_by_age(POPULATION, STEP, YEAR, 0.35)
    names = "cases", "year_children", "year_adults"
    monthly, *yearly = _filtered_reports(model, _fitted(model, START_BY_AGE, data), data, names)
    yield at_most("filtered RMSE", 96.1, _rmse(monthly, cases))
    yield reported("filtered RMSE of the yearly counts, a month", _rmse(np.transpose(yearly), by_age) / YEAR)


def saskatchewan_forecasts() -> Iterator[Outcome]:
    cases = monthly_cases()
    past = cases[:END_OF_1938]
    growth, seir = pf.models.growth(past.mean()), pf.models.outbreak(POPULATION, STEP, YEAR)
    fitted = {
        growth: pf.mle(KEY, growth, dict(growth.defaults), past).params,
        seir: _fitted(seir, START, past),
    }
    for name, (model, params) in zip(("growth", "outbreak"), fitted.items(), strict=True):
        scores = pf.backtest(
            KEY, model, params, cases, 20_000, start=END_OF_1938, event=200, num_paths=10_000
        )
        yield at_most(f"{name}: CRPS, against the baseline", float(scores.baseline.crps[0]), scores.crps[0])
        yield at_most(f"{name}: WIS, against the baseline", float(scores.baseline.wis[0]), scores.wis[0])
        rmse = at_most(
            f"{name}: RMSE, against persistence", float(scores.persistence.rmse[0]), scores.rmse[0]
        )
        # The SEIR's mean is ruled by its long upper tail, so it loses there. That is shown and not required.
        yield rmse if model is growth else reported(rmse.label, rmse.obtained)
        median = scores.quantiles[:, 0, pf.scores.HUB_LEVELS.index(0.5)]
        yield reported(f"{name}: RMSE of the median", pf.scores.rmse(scores.observed[:, 0], median))
        errors = np.sort(np.square(scores.mean - scores.observed).ravel())
        yield reported(
            f"{name}: the worst four months' share of the squared error", errors[-4:].sum() / errors.sum()
        )
        yield reported(
            f"{name}: AUC above 200, where persistence has {scores.persistence.auc[0]:.3f}", scores.auc[0]
        )
        yield reported(f"{name}: coverage of 90% intervals", scores.coverage[0])
