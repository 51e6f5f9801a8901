"""The prior and the likelihood of many points at once: all that `pf.posterior` asks of the device."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import full_precision, model_jit, tuned_jit, unoptimised_jit
from jaxpf.base.records import PyTree
from jaxpf.exact.solving import LaidOut
from jaxpf.filters.batches import lanes, run_batches, uses_threads
from jaxpf.inference.bayes.prior import Prior, drawn_point
from jaxpf.inference.exact_likelihood import Recursion
from jaxpf.inference.target import Target
from jaxpf.statespace.panels.each import of_unit, stacked

# The draws from which a pooled parameter's prior mean and spread are read.
_MOMENT_DRAWS = 64


class Points(NamedTuple):
    """Points on the unconstrained scale, with log densities. A likelihood is one filter's estimate."""

    points: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    log_proposal: np.ndarray

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """Those of the prior times a power of the likelihood, against the proposal. NaN counts as zero."""
        with np.errstate(invalid="ignore"):
            weights = self.log_prior + power * self.log_likelihood.astype(float) - self.log_proposal
        return np.where(np.isfinite(weights), weights, -np.inf)


def joined(parts: Sequence[Points]) -> Points:
    """One after another, along the first axis."""
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def merged(flags: np.ndarray, new: Points, old: Points) -> Points:
    """The new points where they are flagged, and otherwise the old."""
    return Points(*(np.where(flags, first.T, second.T).T for first, second in zip(new, old, strict=True)))


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The squared distances, in the others' standard deviations, with axes (point, other)."""
    return np.sum(((points[:, None] - others) / (others.std(axis=0) + 1e-30)) ** 2, axis=-1)


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """Runs its programs on batches of one size, so that each compiles once.

    Attributes:
        target: That of the prior, or a copy with another filter.
        size: The points of the population, which an accelerator takes in one call.
        recursion: The exact likelihood, if that is used in place of a filter.
        sites: Points at which the filter's guide or twisting was learnt again, since what was learnt at one
            point is noisy a few standard deviations away. Any other point gets the nearest site's filter.
        local: The target with each site's filter. They all share one program.
    """

    prior: Prior
    target: Target
    size: int
    recursion: Recursion | None
    sites: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    local: tuple[Target, ...] = ()

    def __call__(self, rng: np.random.Generator, points: np.ndarray, log_proposal: np.ndarray) -> Points:
        """Each point gets a new filter, unless the prior rules it out."""
        points = points.astype(jnp.result_type(float))
        log_prior = run_batches(_log_priors, (self.prior,), points, self.size, 1)
        log_likelihood = np.full_like(log_prior, -np.inf)
        problem, targets = self.target.problem, self.local or [self.target]
        sizes = lanes(
            problem, self.target.params, self.size // (1 if uses_threads(problem) else len(targets))
        )
        nearest = distances(points, self.sites).argmin(axis=1) if self.local else 0
        for number, target in enumerate(targets):
            if (own := np.isfinite(log_prior) & (nearest == number)).any():
                batch = rng.integers(2**32, size=(own.sum(), 2), dtype=np.uint32), points[own]
                fixed = self.recursion and jax.tree_util.Partial(self.recursion), jax.device_put(target)
                log_likelihood[own] = run_batches(_log_likelihoods, fixed, batch, *sizes)
        return Points(points, log_prior, log_likelihood, log_proposal.astype(points.dtype))

    def pooled_moments(self, names: tuple[str, ...], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and variance of the named parameters' coordinates, given each point's others."""
        fixed = self.prior, dict.fromkeys(names)
        mean, variance = run_batches(_moments, fixed, points.astype(jnp.result_type(float)), self.size, 1)
        is_usable = np.isfinite(mean) & (variance > 0) & (variance < np.inf)
        return np.where(is_usable, mean, 0).astype(float), np.where(is_usable, variance, 1).astype(float)


@unoptimised_jit()
def _log_priors(prior: Prior, points: Array) -> Array:
    def one(point: Array) -> Array:
        # Far enough out, a value rounds onto its bound, where the model need not be defined.
        is_inside = jnp.isfinite(prior.target.transform.unconstrain(prior.target.at(point))).all()
        return jnp.where(is_inside, prior(point), -jnp.inf)

    return jax.vmap(one)(points)


@tuned_jit()
def _log_likelihoods(recursion: Recursion | None, target: Target, batch: tuple[Array, Array]) -> Array:
    panel = target.problem.panel

    def solved(params: PyTree, unit: Array | None) -> Array:
        assert recursion is not None
        series = target.problem if unit is None else target.problem.unit(unit)
        data = LaidOut(series.values, series.bootstrap.timeline)
        return recursion(series.model, of_unit(params, unit), data).log_likelihood

    def one(words: Array, point: Array) -> Array:
        if recursion is None:
            return target.log_likelihood((words[0], words[1]), point)
        if panel:
            return jax.vmap(solved, (None, 0))(stacked(target.at(point)), jnp.arange(len(panel))).sum()
        return solved(target.at(point), None)

    return target.map(one, *batch)


@model_jit()
@full_precision
def _moments(prior: Prior, names: dict[str, None], points: Array) -> tuple[Array, Array]:
    """Every point has the same random numbers, so the moments are a fixed function of it."""
    keys = jax.random.split(jax.random.key(0), _MOMENT_DRAWS)

    def one(point: Array) -> tuple[Array, Array]:
        drawn = jax.vmap(lambda key: drawn_point(prior, list(names), prior.target.at(point), key))(keys)
        return jnp.nanmean(drawn, axis=0), jnp.nanvar(drawn, axis=0)

    return jax.vmap(one)(points)
