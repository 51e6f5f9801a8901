"""The posterior of a renewal model's whole path and its parameters, without particles.

A change in R shows only after the delay, and large counts then leave few particles alive. But in terms of the
log infections the model is nearly linear. So given R_sd, k and the persistence, the path's law is taken to be
the closest normal one (Opper and Archambeau 2009), which unlike Laplace's keeps clear of what a run of zeros
rules out. Those three are summed over on a lattice (Rue, Martino and Chopin 2009). All is in NumPy's float64.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from jaxpf.statespace.families.renewal import FIRST_GROWTH, FIRST_LEVEL, Renewal

# The priors of log R_sd and log k are normal, with these means and standard deviations.
_CENTRE, _SPREAD = np.log([0.05, 30.0]), np.array([1.0, 2.0])
# The persistence is one of these, with equal chances.
_PERSISTENCES = np.array([0.1, 0.6, 0.85])
# The unknowns are the first level and growth, the weekdays' log effects, and each day's log infections.
_STATIC_SDS = np.array([FIRST_LEVEL, FIRST_GROWTH, *[1.0] * 7])
_STATIC = len(_STATIC_SDS)
# How far below its highest log density the lattice is explored.
_DEPTH = 4.0
_MOVES = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
_MAX_ITERATIONS = 200
_NODES, _WEIGHTS = special.roots_hermitenorm(24)
_WEIGHTS /= _WEIGHTS.sum()


class PathLaw(NamedTuple):
    """The normal law of the unknowns at one point of the lattice."""

    mean: np.ndarray
    sds: np.ndarray
    """The standard deviation of each day's log expected count."""
    log_density: float = -np.inf
    """The log posterior density of the point, by the evidence's lower bound."""
    has_converged: bool = False


class PathPosterior:
    """The posterior, given each day's count and its completeness, which is 0 if it is missing or to come."""

    def __init__(self, system: Renewal, counts: np.ndarray, completeness: np.ndarray) -> None:
        self.days, past = len(counts), system.memory + 1
        self.seen = np.flatnonzero(completeness)
        self.counts, self.offsets = counts[self.seen], np.log(completeness[self.seen])
        # The lattice's spacing is about a posterior standard deviation.
        self.spacing = np.clip(4 / len(self.seen) ** 0.5, 0.2, 0.6)
        before = np.column_stack([np.ones(past), np.arange(1 - past, 1), np.zeros((past, 7))])
        # From the unknowns to the log infections, those up to t0 first.
        self.to_path = sparse.block_diag([before, sparse.eye_array(self.days)], "csr")
        self.weekday = sparse.eye_array(7, _STATIC + self.days, k=2).tocsr()[np.arange(self.days) % 7]
        self.earlier = _convolution(system.generation, past - 2, (self.days + 1, past + self.days))
        self.reported = _convolution(system.delay, past, (self.days, past + self.days))
        filled = np.interp(np.arange(-3, self.days + 3), self.seen, self.counts)
        weekly = np.log(np.convolve(filled, np.ones(7) / 7, "valid") + 0.5)
        self.start = np.concatenate([weekly[:1], np.zeros(_STATIC - 1), weekly])

    def curves(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The infections, log R from ``t0`` on, and the log expected counts. Draws may be a second axis."""
        infections = np.exp(np.clip(path := self.to_path @ unknowns, -600, 600))
        log_R = path[-self.days - 1 :] - np.log(self.earlier @ infections)
        return infections, log_R, np.log(self.reported @ infections) + self.weekday @ unknowns

    def jacobians(self, unknowns: np.ndarray) -> tuple[sparse.sparray, sparse.sparray]:
        """The Jacobians of log R, and of the log expected counts that were seen."""
        infections = self.curves(unknowns)[0]
        of_infections = sparse.diags_array(infections) @ self.to_path
        earlier = sparse.diags_array(1 / (self.earlier @ infections)) @ self.earlier @ of_infections
        reported = sparse.diags_array(1 / (self.reported @ infections)) @ self.reported @ of_infections
        return self.to_path[-self.days - 1 :] - earlier, (reported + self.weekday)[self.seen]

    def parameters(self, point: tuple[int, ...]) -> np.ndarray:
        """R_sd, k and the persistence."""
        return np.append(np.exp(_CENTRE + self.spacing * np.array(point[:2])), _PERSISTENCES[point[2]])

    def fit(self, point: tuple[int, ...], law: PathLaw) -> tuple[PathLaw, np.ndarray]:
        """The law at a point, by Gauss-Newton steps from another; and the upper root of its precision."""
        (sd, size, kept), (mean, sds, *_) = self.parameters(point), law
        # From log R to its standard normal shocks. The first change is a stationary one.
        scales = np.append(np.sqrt(1 - kept**2), np.ones(self.days - 1)) / (sd * (1 - kept))
        shocks = sparse.diags_array(scales) @ _convolution([1, -kept], 0, (self.days, self.days))
        shocks = shocks @ _convolution([1.0, -1.0], 1, (self.days, self.days + 1))
        static = sparse.diags_array(1 / _STATIC_SDS, shape=(_STATIC, len(mean)))

        def expand(mean: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            """The expected log posterior, in part; the prior's residuals; the counts' odds at the nodes."""
            _, log_R, log_means = self.curves(mean)
            residuals = np.append(static @ (mean - self.start), shocks @ log_R)
            odds = log_means[self.seen] + self.offsets - np.log(size) + np.outer(_NODES, sds)
            terms = self.counts * special.log_expit(odds) + size * special.log_expit(-odds)
            return np.sum(_WEIGHTS @ terms) - residuals @ residuals / 2, residuals, odds

        for iteration in range(_MAX_ITERATIONS):
            (value, residuals, odds), (of_R, of_counts) = expand(mean), self.jacobians(mean)
            of_prior, chances = sparse.vstack([static, shocks @ of_R]), special.expit(odds)
            curvatures = (self.counts + size) * (_WEIGHTS @ (chances * (1 - chances)))
            precision = of_prior.T @ of_prior + of_counts.T @ sparse.diags_array(curvatures) @ of_counts
            root = linalg.cholesky(precision.toarray())
            gradient = of_counts.T @ (self.counts - (self.counts + size) * (_WEIGHTS @ chances))
            step = linalg.cho_solve((root, False), gradient - of_prior.T @ residuals)
            implied = np.linalg.norm(linalg.solve_triangular(root, of_counts.T.toarray(), "T"), axis=0)
            if has_converged := np.sum((root @ step) ** 2) < 0.02 and np.allclose(sds, implied, 0.1, 0.01):
                break
            while not expand(mean + step)[0] >= value and np.abs(step).max() > 1e-9:
                step /= 2
            # A wide law meets more curvature, and so the widths would swing without damping.
            mean, sds = mean + step, sds + (implied - sds) / (1 + iteration / 4)
        value -= np.sum(special.betaln(size, self.counts + 1) + np.log(self.counts + size))
        value += curvatures @ sds**2 / 2 - np.log(np.diagonal(root)).sum() + np.log(scales).sum()
        value -= np.sum((self.spacing * np.array(point[:2]) / _SPREAD) ** 2) / 2
        return PathLaw(mean, sds, value, has_converged), root

    def explore(self) -> dict[tuple[int, ...], PathLaw]:
        """Going on from the highest point that is left both finds the mode and covers what lies around it."""
        first: tuple[int, ...] = (0, 0, 1)
        laws = {first: self.fit(first, PathLaw(self.start, np.zeros(len(self.seen))))[0]}
        edge, highest = {first: laws[first].log_density}, -np.inf
        while edge and edge[best := max(edge, key=edge.__getitem__)] > highest - _DEPTH:
            highest = max(highest, edge.pop(best))
            for point in map(tuple, _MOVES + best):
                if point not in laws and 0 <= point[2] < len(_PERSISTENCES):
                    laws[point] = self.fit(point, laws[best])[0]
                    edge[point] = laws[point].log_density
        return laws

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """The unknowns and the `parameters`, the draw being the second axis; and whether all converged."""
        points = list(laws := self.explore())
        chosen = rng.choice(len(points), count, p=special.softmax([law.log_density for law in laws.values()]))
        unknowns, has_converged = rng.standard_normal((len(self.start), count)), True
        for number in np.unique(chosen):
            law, root = self.fit(points[number], laws[points[number]])
            own = chosen == number
            unknowns[:, own] = law.mean[:, None] + linalg.solve_triangular(root, unknowns[:, own])
            has_converged &= law.has_converged
        return unknowns, np.transpose([self.parameters(points[number]) for number in chosen]), has_converged


def _convolution(weights: Iterable[float], latest: int, shape: tuple[int, int]) -> sparse.sparray:
    """The matrix whose row t weighs the entries t + latest, t + latest - 1, and so on."""
    return sparse.diags_array(own := list(weights), offsets=latest - np.arange(len(own)), shape=shape)
