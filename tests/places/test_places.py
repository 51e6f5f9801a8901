import numpy as np
import pandas as pd
import pytest

import jaxpf as pf


def test_great_circles_of_known_length():
    distances = pf.places.great_circle([0, 90, 0, 180], [0, 0, 90, 0])
    np.testing.assert_allclose(distances[0], 6371 * np.pi * np.array([0, 0.5, 0.5, 1]))


def test_gravity_has_no_unit_and_exchange_loses_nothing():
    distances = np.array([[0, 1, 4], [1, 0, 4], [4, 4, 0]])
    weights = pf.places.gravity([1, 2, 3], distances)
    assert weights[0, 2] == pytest.approx(3 / 4 * 3 / 2**2)
    np.testing.assert_allclose(pf.places.gravity([10, 20, 30], 7 * distances), weights)
    assert pf.places.exchange(np.array([5.0, 1, 0]), weights).sum() == pytest.approx(0, abs=1e-5)


def test_the_taper_has_its_known_values_and_a_covariance():
    distances = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    weights = pf.places.taper(distances, 10 / 1.82)
    np.testing.assert_allclose(weights[0, [0, 5, 10, 15]], [1, 263 / 384, 5 / 24, 19 / 1152])
    assert (weights[distances > 20] == 0).all()
    assert np.linalg.eigvalsh(weights)[0] > 0


def test_exchange_treats_each_group_of_a_place_by_itself():
    values, weights = np.array([[1.0, 2, 3], [0, 0, 0], [5, 1, 0]]), [[0, 1, 2], [1, 0, 0], [2, 0, 0]]
    assert pf.places.exchange(values, weights).tolist() == [[7, -4, -9], [1, 2, 3], [-8, 2, 6]]


def test_pandas_arguments_are_matched_by_label():
    towns = pd.DataFrame({"east": [0, 1, 5], "north": [50, 53, 51], "people": [1.0, 2.0, 7.0]}, list("abc"))
    distances = pf.places.great_circle(towns["east"].values, towns["north"].values)
    shuffled = pd.DataFrame(distances, towns.index, towns.index).iloc[[2, 0, 1], [1, 0, 2]]
    people = towns["people"]
    for found, right in [
        (pf.places.great_circle(towns["east"], towns["north"][::-1]), distances),
        (pf.places.gravity(people, shuffled), pf.places.gravity(people.values, distances)),
        (pf.places.exchange(people, shuffled), distances @ people.values - distances.sum(1) * people.values),
        (pf.places.taper(shuffled.sort_index(), 200), pf.places.taper(distances, 200)),
    ]:
        np.testing.assert_allclose(found, right, rtol=1e-5)
