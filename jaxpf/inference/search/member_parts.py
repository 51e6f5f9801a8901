"""A panel's objective, cut into that of each member's own parameters and that of the shared ones.

A member is given by its number, and None stands for the shared parameters.
"""

import contextlib

import numpy as np

from jaxpf.inference.search.objective import Objective
from jaxpf.inference.search.scales import measure_scales


def scales_for(objective: Objective, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`measure_scales`, which for a panel runs only the members that a coordinate touches."""
    if objective.view is None:
        return measure_scales(objective, point)
    scales = np.zeros((2, len(point)))
    for number in [None, *range(len(objective.view.members))]:
        if (places := places_of(objective, number)).size:
            with alone(objective, point, number) as part:
                scales[:, places] = measure_scales(part, point[places])
    return scales[0], scales[1]


def _coordinates(objective: Objective, number: int | None) -> np.ndarray:
    """Which of a member's coordinates are its own and free; for None, which are shared."""
    assert objective.view is not None
    points = objective.view.points
    shared = np.array(points.shared, bool)
    return (
        shared
        if number is None
        else ~shared & (points.places[number] < len(objective.space.transform.labels))
    )


def places_of(objective: Objective, number: int | None) -> np.ndarray:
    """Where those coordinates are in the panel's point."""
    assert objective.view is not None
    return objective.view.points.places[number or 0, _coordinates(objective, number)]


def moves_along(places: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How the panel's point changes with each of some coordinates, while the others follow by ``slopes``."""
    moves = slopes.copy()
    moves[np.arange(len(places)), places] = 1
    return moves


def alone(
    objective: Objective, point: np.ndarray, number: int | None, slopes: np.ndarray | None = None
) -> contextlib.AbstractContextManager[Objective]:
    """The objective of one member's own coordinates, or of the shared ones with ``slopes`` for the rest."""
    assert objective.view is not None
    places = places_of(objective, number)
    moves = moves_along(places, np.zeros((len(places), len(point))) if slopes is None else slopes)
    members = objective.view.members if number is None else np.array([number])
    space = objective.view.points.space(number or 0, _coordinates(objective, number))
    return objective.part(space, members, point - point[places] @ moves, moves)
