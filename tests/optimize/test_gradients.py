"""The searches that follow a gradient, on functions whose maxima are known."""

import numpy as np
import pytest

from jaxpf.optimize.ascent import NoGradientError, ascend, rprop
from jaxpf.optimize.gradient_surface import GradientSurface
from jaxpf.optimize.scales import measure_scales
from tests.optimize.support import Noisy, search_of


def mode_by_gradient(objective, start):
    search = search_of(objective, start)
    *_, point = ascend(objective, search.mode.point, rprop(objective, search.mode.point))
    search.restart(point, np.diag(measure_scales(objective, point).errors))
    search.surface = GradientSurface
    search.finish()
    return search.mode


@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_skewed_and_correlated_maximum(noise):
    def function(u, mean):
        return 9 * (u - 5 - np.exp(u - 5)) - (mean - 40 - 3 * u) ** 2 / 2

    def gradient(u, mean):
        return 9 - 9 * np.exp(u - 5) + 3 * (mean - 40 - 3 * u), 40 + 3 * u - mean

    mode = mode_by_gradient(Noisy(function, 2, noise, logs=1, gradient=gradient), [0, 0])
    errors = np.array([1 / 3, 2**0.5])
    assert not mode.failure
    assert np.abs((mode.point - [5, 55]) / errors).max() < 4.5 * max(mode.error, 0.01) < 0.35
    np.testing.assert_allclose(np.sqrt(np.diag(mode.covariance)), errors, rtol=0.15)


def test_sixty_coordinates_get_their_covariance_from_fewer_points_than_it_has_entries():
    root = np.eye(60) + np.random.default_rng(0).normal(size=(60, 60)) / 20
    information = root @ root.T

    def gradient(*x):
        return -information @ (np.array(x) - 3)

    objective = Noisy(lambda *x: np.sum(gradient(*x) * (np.array(x) - 3), 0) / 2, 60, 0.05, gradient=gradient)
    mode = mode_by_gradient(objective, np.ones(60))
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert np.abs((mode.point - 3) / errors).max() < 0.2
    np.testing.assert_allclose(np.sqrt(np.diag(mode.covariance)), errors, rtol=0.15)
    assert objective.account.spent / objective.cost < 60 * 61


def test_a_gradient_that_the_values_contradict_is_named():
    objective = Noisy(lambda a, b: b - (a**2 + b**2) / 2, 2, gradient=lambda a, b: (-a, -b))
    assert "disagrees with the log-likelihood along x1." in mode_by_gradient(objective, [2, 2]).failure


def test_a_coordinate_without_a_gradient_is_named():
    objective = Noisy(lambda a, b: -(a**2 + b**2) / 2, 2, 0, gradient=lambda a, b: (-a, 0 * b))
    with pytest.raises(NoGradientError, match="no gradient for x1,"):
        mode_by_gradient(objective, [2, 2])
