"""`pf.mle` and `pf.profile` with nothing set, on models whose answers are known exactly."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxpf as pf
from validation import fits
from validation.common import Outcome, at_least, at_most, reported, within
from validation.fits.case import Case, ExactFit, exact_fit, flat, unflat

KEYS = 5
PROFILED = {"gompertz": "tau", "ricker": "sigma", "sharp_ar1": "phi"}


class Score(NamedTuple):
    """How one fit did."""

    shortfall: float
    """Of the exact log-likelihood at the estimate; infinite if that is NaN."""
    worst_error: float
    """The largest relative error of a standard error."""
    converged: bool

    @property
    def is_right(self) -> bool:
        return self.converged and self.shortfall <= 0.05 and self.worst_error <= 0.25


def score(case: Case, exact: ExactFit, fit: pf.Fit) -> Score:
    with np.errstate(all="ignore"):
        shortfall = exact.maximum - case.log_likelihood(unflat(flat(fit.params, case.truth), case.truth))
    ratios = flat(fit.standard_errors, case.truth) / flat(exact.standard_errors, case.truth)
    return Score(*np.nan_to_num([shortfall, np.abs(ratios - 1).max()], nan=np.inf), fit.converged)


def _fits(makers: dict[str, Callable[[], Case]]) -> Iterator[Outcome]:
    every: list[Score] = []
    for name, make in makers.items():
        case = make()
        exact = exact_fit(case)
        own = []
        for seed, start in itertools.product(range(KEYS), range(3)):
            with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
                fit = pf.mle(jax.random.key(seed), case.model, case.starts[start], case.data)
            own.append(found := score(case, exact, fit))
            if not found.is_right:
                label = f"{name}, key {seed}, start {start}: standard errors off by {found.worst_error:.2f}"
                yield reported(f"{label}; {fit.message} Shortfall", min(found.shortfall, 1e9))
        right = sum(each.is_right for each in own)
        yield reported(f"{name}: {right} of {len(own)} right; median shortfall", np.median(own, axis=0)[0])
        every += own
    yield at_least("share of fits that are right", 0.95, np.mean([each.is_right for each in every]))
    yield at_most(
        "largest shortfall when converged", 0.25, max(each.shortfall for each in every if each.converged)
    )


def textbook_fits() -> Iterator[Outcome]:
    return _fits(fits.TEXTBOOK)


def varied_fits() -> Iterator[Outcome]:
    return _fits(fits.VARIED)


def unseen_fits() -> Iterator[Outcome]:
    return _fits(fits.UNSEEN)


def _exact_interval(case: Case, name: str, guesses: np.ndarray) -> list[float]:
    exact = exact_fit(case)
    others = {other: value for other, value in exact.estimates.items() if other != name}
    centre, units = flat(others, others), flat(exact.standard_errors, others)

    def excess(value: float) -> float:
        def loss(offset: np.ndarray) -> float:
            return -np.nan_to_num(
                case.log_likelihood(unflat(centre + units * offset, others) | {name: value}), nan=-1e9
            )

        with np.errstate(all="ignore"):
            best = optimize.minimize(
                loss, np.zeros(len(centre)), method="BFGS", options={"gtol": 1e-3, "eps": 1e-6}
            )
        return -best.fun - exact.maximum + stats.chi2.ppf(0.95, 1) / 2

    step = exact.standard_errors[name] / 20
    return [optimize.newton(excess, guess, x1=guess + step, tol=step / 20) for guess in guesses]


def profiles() -> Iterator[Outcome]:
    for model, name in PROFILED.items():
        case = fits.TEXTBOOK[model]()
        found = np.asarray(
            pf.profile(jax.random.key(0), case.model, case.starts[0], case.data, name=name).interval, float
        )
        exact = _exact_interval(case, name, found)
        for side, ours, theirs in zip(("lower", "upper"), found, exact, strict=True):
            # A twentieth of the width is 0.2 standard errors.
            yield within(f"{model}: {side} end for {name}", theirs, ours, np.ptp(exact) / 20)
