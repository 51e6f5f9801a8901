"""Models with exact likelihoods, on which to check the default search of `pf.mle`."""

from collections.abc import Callable

from validation.fits import gaussian, non_gaussian, textbook, unseen
from validation.fits.case import Case

TEXTBOOK: dict[str, Callable[[], Case]] = {
    "gompertz": textbook.gompertz,
    "ricker": textbook.ricker,
    "poisson_regression": textbook.poisson_regression,
    "var1": textbook.var1,
    "switching": textbook.switching,
    "sharp_ar1": textbook.sharp_ar1,
}

VARIED: dict[str, Callable[[], Case]] = {
    "ornstein_uhlenbeck": gaussian.ornstein_uhlenbeck,
    "large_units": gaussian.large_units,
    "small_units": gaussian.small_units,
    "fifteen_parameters": gaussian.fifteen_parameters,
    "long_volatility": non_gaussian.long_volatility,
    "immigration_death": non_gaussian.immigration_death,
    "student_ar1": non_gaussian.student_ar1,
}

UNSEEN: dict[str, Callable[[], Case]] = {
    "theta_logistic": unseen.theta_logistic,
    "poisson_hmm": unseen.poisson_hmm,
    "stochastic_cycle": unseen.stochastic_cycle,
    "seasonal_binomial": unseen.seasonal_binomial,
}
