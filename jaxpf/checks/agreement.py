"""A test of whether densities describe their samplers.

Take two laws, such as the transitions from two states, and draw equally often from each. If the densities
p and q are right, a draw x came from the second with chance s = q(x) / (p(x) + q(x)), whatever else is known
of it. So for any function h, the sum of h(x) (came from the second - s) has mean zero. Bernstein's
inequality bounds it, and right densities fail about once in a million tests. A factor that p and q share
does not matter, just as it does not to a Metropolis step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.records import PyTree, entries_of, rows
from jaxpf.engine.invalid import invalid_particles
from jaxpf.statespace.gaussian import matmul

_LOG_ODDS = 19
# Draws that only shape the functions h.
_LEARNED = 32
_MAX_ENTRIES = 32
# Of the draws: a smaller error is an approximation that was meant, such as a floor under a density.
_FORGIVEN = 0.005
_MAX_IMPOSSIBLE = 0.05


class Law(NamedTuple):
    """A sampler ``(key) -> draw``, and the log density that is claimed for it."""

    sample: Callable[[Array], PyTree]
    log_density: Callable[[PyTree], Array]


class Evidence(NamedTuple):
    """The test's statistics for one pair of laws. The first two functions h depend on the densities alone."""

    sums: Array
    variances: Array
    num_draws: Array
    num_impossible: Array
    """The draws at which their own law's density is zero, infinite or NaN."""


class DensityVerdict(NamedTuple):
    """How some densities fail, if they do."""

    impossible: Array
    """The densities rule out their own samplers' draws, or have no value there."""
    wrong: Array
    """The densities' values are wrong."""
    incomplete: Array
    """The draws tell the laws apart better than the densities do, which therefore leave something out."""

    @property
    def fails(self) -> Array:
        """Whether the densities fail in any of these ways."""
        return self.impossible | self.wrong | self.incomplete


def compare(
    key: Array, first: Law, second: Law, count: int, counts: Callable[[PyTree], Array | bool] = lambda _: True
) -> Evidence:
    """Draw so many times from each law. Only the draws that ``counts`` accepts are judged."""
    keys = jax.random.split(key, (2, _LEARNED + count))
    both = jax.vmap(first.sample)(keys[0]), jax.vmap(second.sample)(keys[1])
    learned = [jax.vmap(entries_of)(rows(drawn, slice(_LEARNED)))[:, :_MAX_ENTRIES] for drawn in both]
    draws = jax.tree.map(lambda one, other: jnp.concatenate([one[_LEARNED:], other[_LEARNED:]]), *both)
    is_second = jnp.arange(2 * count) >= count

    under_first, under_second = (jax.vmap(law.log_density)(draws) for law in (first, second))
    is_valid = ~invalid_particles(draws) & jax.vmap(lambda draw: jnp.asarray(counts(draw)))(draws)
    is_impossible = is_valid & ~jnp.isfinite(jnp.where(is_second, under_second, under_first))
    log_odds = under_second - under_first
    is_judged = is_valid & ~jnp.isnan(log_odds)
    chance = jax.nn.sigmoid(jnp.where(is_judged, log_odds, 0))
    leanings = _leanings(jax.vmap(entries_of)(draws)[:, :_MAX_ENTRIES], *learned)
    functions = jnp.column_stack([jnp.ones_like(chance), 2 * chance - 1, leanings])
    functions = jnp.where(is_judged[:, None], functions, 0)
    return Evidence(
        matmul(is_second.astype(chance.dtype) - chance, functions),
        matmul(chance * (1 - chance), functions**2),
        is_valid.sum(),
        is_impossible.sum(),
    )


def judge(evidence: Evidence) -> DensityVerdict:
    """The verdict on several pairs of laws, each alone and all together."""
    pooled = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf.sum(axis=0, keepdims=True)]), evidence)
    num_draws = pooled.num_draws.astype(float)
    bound = jnp.sqrt(2 * _LOG_ODDS * pooled.variances) + 2 * _LOG_ODDS / 3
    is_beyond = (jnp.abs(pooled.sums) > jnp.maximum(bound, _FORGIVEN * num_draws[:, None])).any(axis=0)
    impossible = pooled.num_impossible[-1].astype(float) > _MAX_IMPOSSIBLE * num_draws[-1]
    return DensityVerdict(impossible, is_beyond[:2].any(), is_beyond[2:].any())


def _leanings(draws: Array, first: Array, second: Array) -> Array:
    """Which law each draw is nearer, as -1 or 1: by Fisher's discriminant, and by each entry alone."""
    origin = first[:1]
    draws, first, second = draws - origin, first - origin, second - origin
    centres = first.mean(axis=0, keepdims=True), second.mean(axis=0, keepdims=True)
    gap = centres[1] - centres[0]
    residuals = jnp.vstack([first - centres[0], second - centres[1]])
    unit = jnp.sqrt((residuals**2).mean(axis=0, keepdims=True) + gap**2)
    unit = jnp.where(unit > 0, unit, 1)
    residuals /= unit
    # A direction without noise then outweighs the others.
    covariance = matmul(residuals.T, residuals) / len(residuals) + 1e-4 * jnp.eye(gap.size)
    offsets = (draws - (centres[0] + centres[1]) / 2) / unit
    score = matmul(offsets, jnp.linalg.solve(covariance, (gap / unit)[0]))
    return jnp.nan_to_num(jnp.sign(jnp.column_stack([score, offsets * gap])))
