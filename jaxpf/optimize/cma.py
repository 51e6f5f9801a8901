"""The covariance matrix adaptation evolution strategy, CMA-ES (Hansen and Ostermeier 2001)."""

import math

import numpy as np

from jaxpf.optimize.settings import narrowed


class Strategy:
    """The updates and constants of Hansen's (2016) tutorial."""

    def __init__(self, mean: np.ndarray, axes: np.ndarray, count: int) -> None:
        size = len(mean)
        self.mean = mean
        self.axes = axes
        weights = math.log((count + 1) / 2) - np.log(np.arange(1, count // 2 + 1))
        self._weights = weights / weights.sum()
        self._parents = parents = 1 / np.sum(self._weights**2)
        self._step_rate = (parents + 2) / (size + parents + 5)
        self._damping = 1 + self._step_rate + 2 * max(math.sqrt((parents - 1) / (size + 1)) - 1, 0)
        self._path_rate = (4 + parents / size) / (size + 4 + 2 * parents / size)
        self._rank_one_rate = 2 / ((size + 1.3) ** 2 + parents)
        self._rank_many_rate = min(2 * (parents - 2 + 1 / parents) / ((size + 2) ** 2 + parents), 0.5)
        self._step_path = np.zeros(size)
        self._path = np.zeros(size)

    def learn(self, ranked: np.ndarray, min_growth: float) -> None:
        """Update from standard normal draws, the best first. All is in the coordinates of the axes."""
        size = len(self.mean)
        best = ranked[: len(self._weights)]
        move = self._weights @ best
        self.mean = self.mean + self.axes @ move
        self._step_path = self._cumulated(self._step_path, move, self._step_rate)
        self._path = self._cumulated(self._path, move, self._path_rate)
        shape = (
            (1 - self._rank_one_rate - self._rank_many_rate) * np.eye(size)
            + self._rank_one_rate * np.outer(self._path, self._path)
            + self._rank_many_rate * (best.T * self._weights) @ best
        )
        values, vectors = np.linalg.eigh(shape)
        root = vectors * np.sqrt(values) @ vectors.T
        excess = np.linalg.norm(self._step_path) / (math.sqrt(size) * (1 - 1 / (4 * size))) - 1
        growth = max(math.exp(min(self._step_rate / self._damping * excess, 1)), min_growth)
        self._path = np.linalg.solve(root, self._path)
        self.axes = growth * self.axes @ root

    def limit(self, longest: np.ndarray) -> None:
        """Narrow the population to these spreads. Moving in a limited direction must not widen others."""
        _, lengths, vectors = np.linalg.svd(self.axes / longest[:, None])
        limited = vectors[lengths > 1]
        self._step_path -= self._step_path @ limited.T @ limited
        self.axes = narrowed(self.axes, longest)

    def _cumulated(self, path: np.ndarray, move: np.ndarray, rate: float) -> np.ndarray:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self._parents) * move
