"""Fisher scoring, and the look around a maximum, on sums of terms whose maxima are known."""

import numpy as np
import pytest

from jaxpf.optimize.mode import Mode
from jaxpf.optimize.objective import Values
from jaxpf.optimize.scoring import fisher_scoring
from jaxpf.optimize.verification import verified
from tests.optimize.support import Noisy, search_of

DESIGN = np.random.default_rng(0).normal(size=(400, 12)) @ np.triu(np.ones((12, 12)))
RESPONSES = DESIGN.sum(axis=1) + np.random.default_rng(1).normal(size=400)


class Regression(Noisy):
    """Each value takes a hundredth of a compilation, so a response surface would be slow."""

    cost, num_terms = 1e6, len(DESIGN)

    def __init__(self):
        super().__init__(None, 12, noise=0.4)

    def evaluate(self, points, leaders=None):
        terms = -((RESPONSES - points @ DESIGN.T) ** 2) / 2
        terms += self.noise / self.num_terms**0.5 * self.rng.normal(size=terms.shape)
        return Values(terms.sum(axis=1), terms, terms.sum(axis=1, keepdims=True))


class PaysForPrecision(Regression):
    """Its values start cheap, and cost as the inverse of their variance."""

    def __init__(self, noise):
        super().__init__()
        self.noise = self.first_noise = noise

    @property
    def cost(self):
        return 1e5 * (self.first_noise / self.noise) ** 2


class Interval(Noisy):
    intervals = np.ones(1, bool)


def confirmed(objective, start):
    search = search_of(objective, start)
    search.approach(is_near=True)
    search.confirm()
    return search.mode


def test_scoring_finds_a_correlated_maximum_and_its_errors_with_few_values():
    mode = confirmed(objective := Regression(), np.zeros(12))
    errors = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    assert mode.is_from_scores
    assert (
        np.abs((mode.point - np.linalg.lstsq(DESIGN, RESPONSES)[0]) / errors).max() < 4.5 * mode.error < 0.7
    )
    np.testing.assert_allclose(np.sqrt(np.diag(mode.covariance)), errors, rtol=0.25)
    # The derivative-free approach alone would take more.
    assert objective.account.spent / objective.cost < 30 * 12**2 / 2


def test_a_search_whose_values_become_expensive_finishes_by_scores():
    search = search_of(PaysForPrecision(noise=2.0), np.linalg.lstsq(DESIGN, RESPONSES)[0])
    search.restart(search.mode.point, np.linalg.cholesky(np.linalg.inv(DESIGN.T @ DESIGN)))
    assert not search._prefers_scores(12)
    search.finish()
    assert search.mode.is_from_scores


@pytest.mark.parametrize(("noise", "buys_precision"), [(3.0, True), (60.0, False)])
def test_scoring_buys_no_precision_where_the_noise_marks_a_poor_point(noise, buys_precision):
    objective, maximum = PaysForPrecision(noise), np.linalg.lstsq(DESIGN, RESPONSES)[0]
    found = fisher_scoring(objective, maximum, np.full(12, 0.02))
    assert (objective.noise < noise) == found.is_clear == buys_precision


def test_a_difference_across_a_cliff_does_not_freeze_a_coordinate_of_scoring():
    class Cliff(Regression):
        def evaluate(self, points, leaders=None):
            terms = super().evaluate(points).terms - 1e30 * (points[:, :1] < -0.3)
            return Values(terms.sum(axis=1), terms, terms.sum(axis=1, keepdims=True))

    found = fisher_scoring(Cliff(), np.zeros(12), np.full(12, 0.5))
    assert np.linalg.norm(found.axes, axis=1).min() > 1e-6


def test_scoring_takes_back_steps_that_lead_onto_a_plateau():
    class Saturating(Regression):
        def evaluate(self, points, leaders=None):
            below = np.linalg.lstsq(DESIGN, RESPONSES)[0][0] - 0.5 - np.exp(-points[:, :1])
            return super().evaluate(np.hstack([below, points[:, 1:]]))

    found = fisher_scoring(Saturating(), np.zeros(12), np.full(12, 0.1))
    assert not found.is_clear
    np.testing.assert_array_equal(found.point, 0)


def test_a_cliff_on_one_side_does_not_make_a_ridge_of_a_clear_maximum():
    mode = Mode.unmeasured(np.zeros(1), np.eye(1))._replace(covariance=np.eye(1), noise=0.05)
    objective = Noisy(lambda a: -(a**2) / 2 - 400 * np.maximum(a - 1.3, 0) ** 2, 1, noise=0.05)
    mode, _ = verified(objective, mode._replace(is_from_scores=True))
    assert not mode.on_ridge.any()
    assert mode.covariance[0, 0] ** 0.5 == pytest.approx(1, rel=0.25)
    assert mode.reach[1, 0] < mode.reach[0, 0]


def test_a_higher_peak_elsewhere_in_an_interval_is_found():
    def function(logit):
        share = 1 / (1 + np.exp(-logit))
        return np.maximum(-((share - 0.2) ** 2), 0.001 - (share - 0.83) ** 2) / 2 / 0.01**2

    mode = confirmed(Interval(function, 1, logs=1), [-1.3])
    assert 1 / (1 + np.exp(-mode.point[0])) == pytest.approx(0.83, abs=0.002)


def test_a_second_peak_behind_a_shallow_dip_is_found():
    def function(a, b):
        return np.logaddexp(-(a**2) / 2, 0.7 - (a - 2.8) ** 2 / 2) - 50 * (b - a) ** 2

    assert confirmed(Noisy(function, 2, noise=0.01), [-0.3, -0.3]).point[0] == pytest.approx(2.77, abs=0.1)


@pytest.mark.parametrize(("claimed", "is_shallow"), [(1.0, False), (0.5, True)])
def test_errors_that_the_fall_belies_are_named_and_widened(claimed, is_shallow):
    mode = Mode.unmeasured(np.zeros(1), np.eye(1))._replace(covariance=claimed**2 * np.eye(1), noise=0.05)
    mode, higher = verified(Noisy(lambda a: -(a**2) / 2, 1, noise=0.05), mode)
    assert (higher, mode.is_shallow.tolist()) == (None, [is_shallow])
    assert mode.covariance[0, 0] ** 0.5 == pytest.approx(1, rel=0.2)
