"""Objectives whose maxima are known, with noise of a chosen size."""

import math

import numpy as np

from jaxpf.optimize.objective import Account, Objective, Values
from jaxpf.optimize.search import Search


class LogsFirst:
    """The first so many are on a log scale."""

    def __init__(self, size, logs):
        self.bounded = np.arange(size) < logs

    def units(self, point):
        return np.where(self.bounded | (point == 0), 1, np.abs(point))

    def labels_where(self, flags):
        return ", ".join(f"x{axis}" for axis in np.flatnonzero(flags))


class Noisy(Objective):
    cost = 1e5

    def __init__(self, function, size, noise=0.1, logs=0, budget=math.inf, gradient=None):
        super().__init__(LogsFirst(size, logs), np.dtype("float32"), Account(1e8, budget), 300)
        self.function, self.gradient, self.noise = function, gradient, noise
        self.rng = np.random.default_rng(0)

    def evaluate(self, points, leaders=None):
        with np.errstate(all="ignore"):
            total = self.function(*points.T) + self.noise * self.rng.normal(size=len(points))
        return Values(total, total[:, None], total[:, None])

    def differentiate(self, points):
        gradients = np.transpose(self.gradient(*points.T)) + self.noise * self.rng.normal(size=points.shape)
        return np.column_stack([self.evaluate(points).total, gradients])

    def sharpen(self, point, noise, factor, ahead):
        self.noise /= math.sqrt(min(factor, 256))
        return self.noise > 0


class Exchangeable(Noisy):
    def relabellings(self, point):
        return point[None, ::-1]


def search_of(objective, start):
    return Search([1, 2], objective, np.array(start, float), 0.025)


def mode_of(objective, start):
    search = search_of(objective, start)
    search.approach()
    search.finish()
    return search.mode
