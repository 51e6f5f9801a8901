"""Maximum likelihood and profiles against the likelihood of the joint normal law."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxpf as pf
from tests.answers.references import MODEL
from tests.support import KEY, ar1_log_likelihood, ar1_mle, ar1_series, assert_within_errors

YS = ar1_series(40)
PHI, STANDARD_ERROR = ar1_mle(YS)


@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_iterated_filtering_ends_at_the_maximum_from_afar():
    options = {"method": "iterated_filtering", "refine": None, "num_starts": 12, "num_iterations": 60}
    fit = pf.mle(KEY, MODEL, {}, YS, 1000, box={"phi": (-0.9, 0)}, perturbation=0.05, cooling=0.1, **options)
    ends = np.asarray(fit.searches.params["phi"], float)
    assert_within_errors(ends.mean(), PHI, stats.sem(ends), cap=STANDARD_ERROR / 3)


def test_the_gradient_search_finds_the_maximum_and_its_standard_error():
    fit = pf.mle(KEY, MODEL, {"phi": 0.0}, YS, 2000, method="gradient")
    assert fit.converged
    assert_within_errors(fit.params["phi"], PHI, fit.monte_carlo_errors["phi"], cap=STANDARD_ERROR / 4)
    assert fit.standard_errors["phi"] == pytest.approx(STANDARD_ERROR, rel=0.15)


def test_a_profile_from_filters_has_the_exact_curve_and_interval():
    cut = ar1_log_likelihood(YS, PHI) - stats.chi2.ppf(0.95, 1) / 2
    exact = [optimize.brentq(lambda phi: ar1_log_likelihood(YS, phi) - cut, PHI, end) for end in (-1, 1.2)]
    values = np.linspace(exact[0] - 0.1, min(exact[1] + 0.1, 0.999), 15)
    profile = pf.profile(KEY, MODEL, {}, YS, 2000, name="phi", values=values, replicates=32)
    curve = [ar1_log_likelihood(YS, phi) for phi in values]
    assert_within_errors(profile.log_likelihood, curve, profile.log_likelihood_error, cap=0.5)
    # A twentieth of the interval's width is 0.2 standard errors.
    np.testing.assert_allclose(profile.interval, exact, atol=np.ptp(exact) / 20)
