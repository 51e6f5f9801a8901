"""The search alone, on noisy functions whose modes are known."""

import math

import numpy as np
import pytest

from jaxpf.optimize import quadratic
from jaxpf.optimize.boundaries import on_boundary
from jaxpf.optimize.mode import Mode, describe_mode
from jaxpf.optimize.objective import ExhaustedError
from jaxpf.optimize.scales import measure_scales
from jaxpf.optimize.search import Search
from tests.optimize.support import Exchangeable, Noisy, mode_of, search_of


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_scales_are_found_from_zero_whatever_the_units(unit):
    errors = measure_scales(Noisy(lambda a, b: -((a / unit) ** 2 + (b / 3) ** 2) / 2, 2), np.zeros(2))[1]
    # Steps grow by fours, and a second difference under a half is not believed.
    np.testing.assert_allclose(errors, [unit, 3], rtol=0.3)


def test_a_start_on_the_edge_of_a_dead_region_keeps_its_guessed_scale():
    objective = Noisy(lambda a: np.where(a.astype(np.float32) >= 1, -a, -np.inf), 1)
    assert measure_scales(objective, np.ones(1))[0] == pytest.approx(0.1)


def test_the_errors_of_a_gradient_include_the_bias_of_a_quadratic():
    rng, deviations = np.random.default_rng(0), []
    for _ in range(100):
        offsets = rng.uniform(-1.5, 1.5, (80, 2))
        a, b = offsets.T
        values = a - np.exp(a) - b**2 / 2 + 0.03 * rng.normal(size=80)
        values[0] -= 100
        found = quadratic.local_quadratic(offsets, values, np.arange(80), quadratic.Sizes(0.03), 0.02, 4)[0]
        deviations.append(found.gradient[0] / found.gradient_covariance[0, 0] ** 0.5)
    assert 0.5 < np.sqrt(np.mean(np.square(deviations))) < 1.5
    assert quadratic.plain_quadratic(offsets[1:], values[1:], 0.03).gradient[0] < -0.15


def test_lost_filters_in_a_long_thin_design_leave_the_quadratic_finite():
    rng = np.random.default_rng(0)
    for _ in range(40):
        offsets = rng.normal(size=(40, 3))
        values = -np.sum(offsets**2, axis=1) / 2 + 0.1 * rng.normal(size=40)
        values[:12] -= 10 ** rng.uniform(0, 12, 12)
        design = offsets * [30, 1, 1], values, np.arange(40) // 4
        sizes = quadratic.local_quadratic(*design, quadratic.Sizes(0.1), 0.07, 3)[1]
        assert np.isfinite(quadratic.local_quadratic(*design, sizes, 0.07, 1)[0].curvature).all()


@pytest.mark.parametrize(
    ("own", "level", "tilt", "most_error"), [(0.3, 0, 0, 0.12), (0.03, 0.3, 0, 0.02), (0.03, 0.3, 0.1, 0.04)]
)
def test_noise_that_a_group_has_in_common_cancels_and_the_errors_stay_honest(own, level, tilt, most_error):
    rng, gradients, errors = np.random.default_rng(0), [], []
    groups = np.tile(np.arange(40) // 2, 2)
    for _ in range(100):
        x = np.outer([1, -1], rng.uniform(0.5, 2, 40)).ravel()
        common = (level * rng.normal(size=20))[groups] + (tilt * rng.normal(size=20))[groups] * x
        values = -(x**2) / 2 + common + own * rng.normal(size=80)
        guess = quadratic.Sizes(0.24, level=0.18, tilt=0.05)
        found = quadratic.local_quadratic(x[:, None], values, groups, guess, 0.2, 8)[0]
        gradients.append(found.gradient[0])
        errors.append(found.gradient_covariance[0, 0] ** 0.5)
    assert np.mean(errors) < most_error
    assert 0.5 < np.sqrt(np.mean(np.square(np.divide(gradients, errors)))) < 1.3


@pytest.mark.parametrize("noise", [0, 0.1, 3])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_skewed_and_correlated_mode_far_from_the_start(noise, unit):
    def function(log_rate, mean):
        return 9 * (log_rate - 5 - np.exp(log_rate - 5)) - (mean / unit - 40 - 3 * log_rate) ** 2 / 2

    mode = mode_of(Noisy(function, 2, noise, logs=1), [0, 0])
    errors = np.array([1 / 3, 2**0.5 * unit])
    assert np.abs((mode.point - [5, 55 * unit]) / errors).max() < 4.5 * max(mode.error, 0.01) < 0.35
    np.testing.assert_allclose(np.sqrt(np.diag(mode.covariance)), errors, rtol=0.15)


def test_a_dead_region_beside_the_mode():
    mode = mode_of(Noisy(lambda a, b: np.where(a > 0, 20 * np.log(a) - 20 * a - b**2 / 2, np.nan), 2), [9, 9])
    np.testing.assert_allclose(mode.point, [1, 0], atol=0.2 * 20**-0.5)


def test_a_plateau_is_left():
    mode = mode_of(Noisy(lambda u, b: -8 * (np.exp(u) - 1) ** 2 - b**2 / 2, 2, logs=1), [-12, 3])
    assert abs(mode.point[0]) < 0.2 / 4
    assert not mode.on_boundary.any()


def test_the_slope_below_an_interior_maximum_is_no_boundary():
    objective = Noisy(lambda u: -np.hypot(u - 5.8, 1), 1, 0, logs=1)
    assert on_boundary(objective, Mode.unmeasured(np.zeros(1), np.eye(1)), 0, 0.001) is None


def test_the_other_coordinates_follow_one_to_its_boundary():
    objective = Noisy(lambda a, b: -0.2 * np.exp(a) - 0.8 * (b - np.exp(a)) ** 2, 2, 0.001)
    mode = Mode.unmeasured(np.array([0.0, 1.0]), np.eye(2))
    assert on_boundary(objective, mode, 0, 0.001) is None
    measured = mode._replace(covariance=np.array([[5, 5], [5, 5.6]]), loss=0.1)
    np.testing.assert_allclose(on_boundary(objective, measured, 0, 0.001), [-6, 0])


@pytest.mark.parametrize("best", [-1, 0.5])
def test_a_coordinate_that_starts_on_its_boundary_leaves_only_if_it_should(best):
    objective = Noisy(lambda a, b: -20 * (np.exp(a) - best) ** 2 - (b - 1) ** 2 / 2, 2, 0.02, logs=1)
    search = Search([0], objective, np.zeros(2), 0.1)
    search.restart(np.array([-9.0, 0.5]), np.array([[0.0], [1.0]]))
    search.finish()
    assert search.mode.on_boundary.tolist() == [best < 0, False]
    assert np.exp(search.mode.point[0]) == pytest.approx(max(best, 0), abs=0.05)


def test_a_boundary_is_named_and_the_rest_is_fitted():
    mode = mode_of(Noisy(lambda u, b: -3 * np.exp(u) - (b - 2 - np.exp(u)) ** 2 / 2, 2, logs=1), [1, 0])
    assert mode.on_boundary.tolist() == [True, False]
    assert abs(mode.point[1] - 2) < 0.2
    assert mode.covariance[1, 1] == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("ridge", [np.add, np.multiply], ids=["straight", "curved"])
def test_a_ridge_is_named_and_the_rest_is_fitted(ridge):
    mode = mode_of(Noisy(lambda a, b, c: -50 * (ridge(a, b) - 6) ** 2 - (c - 2) ** 2 / 2, 3), [1, 2, 0])
    assert mode.on_ridge.tolist() == [True, True, False]
    assert abs(ridge(*mode.point[:2]) - 6) < 0.2 / 10
    assert abs(mode.point[2] - 2) < 0.2
    assert mode.covariance[2, 2] == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(("error", "is_spoilt"), [(0.001, True), (0.1, False)])
def test_a_coordinate_is_on_a_ridge_only_if_its_share_is_more_than_noise(error, is_spoilt):
    curved = np.array([0.2, 1]) / math.hypot(0.2, 1)
    found = quadratic.Quadratic(
        0.0,
        np.zeros(2),
        np.outer(curved, curved),
        (error / 2) ** 2 * np.eye(2),
        lambda rows: error * np.sum(rows**2, 1),
    )
    mode = describe_mode(found, np.zeros(2), np.eye(2), 0.1, np.zeros(2, bool), is_last=True)
    assert mode.on_ridge.tolist() == [True, is_spoilt]


@pytest.mark.parametrize(("advantage", "expected"), [(1, [20, -20]), (0, [-20, 20])])
def test_labels_are_exchanged_only_for_a_higher_mode(advantage, expected):
    def function(a, b):
        return np.maximum(-((a + 20) ** 2 + (b - 20) ** 2), 2 * advantage - (a - 20) ** 2 - (b + 20) ** 2) / 2

    np.testing.assert_allclose(mode_of(Exchangeable(function, 2), [-18, 17]).point, expected, atol=0.2)


def test_the_budget_is_never_passed():
    objective = Noisy(lambda a: -((a - 1e3) ** 2), 1, budget=5e6)
    with pytest.raises(ExhaustedError, match=r"budget of 5e\+06"):
        mode_of(objective, [0])
    assert 0 < objective.account.spent <= 5e6


def smooth_mode_of(function, start, **options):
    """The mode, and how many values its approach took."""
    objective = Noisy(function, len(start), noise=0.0, **options)
    objective.cost = 1e7
    objective.suits_bfgs = True
    search = search_of(objective, start)
    search.approach()
    count = objective.account.spent / objective.cost
    search.finish()
    return search.mode, count


def test_exact_values_follow_a_curved_valley_in_any_units_with_few_values():
    mode, count = smooth_mode_of(
        lambda x, y: -50 * (x / 1e4 - 1) ** 2 - 500 * (y * 1e3 - (x / 1e4) ** 2) ** 2, [-1e4, 1e-3]
    )
    np.testing.assert_allclose(mode.point, [1e4, 1e-3], 1e-2)
    assert math.sqrt(mode.covariance[0, 0]) == pytest.approx(1e3, 0.1)
    assert count < 500


def test_exact_values_find_a_boundary():
    mode, _ = smooth_mode_of(lambda x, y: -100 * np.exp(-x) - (y - 3 - np.exp(-x)) ** 2, [0.0, 0.0], logs=1)
    assert mode.on_boundary.tolist() == [True, False]
    assert mode.point[1] == pytest.approx(3, abs=0.01)


def test_a_population_takes_over_from_exact_values_in_a_dead_region():
    mode, _ = smooth_mode_of(lambda x, y: np.where(x < 1.01, np.nan, -((x - 9) ** 2) - y**2), [1.0, 1.0])
    np.testing.assert_allclose(mode.point, [9, 0], atol=0.01)
