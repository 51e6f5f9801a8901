"""The ensemble Kalman filter (Evensen 1994).

The members move as particles do. They are not weighted: each is shifted towards the data by Kalman's formula,
with the ensemble's own covariances. Nothing collapses, however large the state, but the answer is right only
as far as the state and the observation are jointly Gaussian.

The formula needs a mean observation for each member, and the covariance of the error about it. Both are read
from the model: exactly if its observation is Gaussian, and else by simulation.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxpf.base.checks import call_traced, require_choice, require_same_state
from jaxpf.base.columns import assemble
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, is_float, length_of, rows, structure
from jaxpf.checks.approximation import Reference
from jaxpf.engine.invalid import as_real, invalid_particles
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.methods.custom import FilterKind, Step
from jaxpf.filters.spatial import analysis
from jaxpf.statespace.gaussian import without_missing
from jaxpf.statespace.observations import any_observed, count_places, draw_like
from jaxpf.tracing.jaxprs import depends_on_argument
from jaxpf.tracing.noise import Driven, polynomial_degree

_METHODS = ("perturbed", "square_root")
# A taper's covariances may be indefinite by this much, as on a ring that it nearly spans.
_MIN_EIGENVALUE = -0.05
_DRAWS = 16
_MAX_ENTRIES = 2**20


@dataclasses.dataclass(frozen=True, init=False)
class Ensemble(FilterKind):
    """The filter of `ensemble_kalman_filter`, as the ``kind`` of a likelihood surface, a fit or a backtest.

    Args:
        method, inflation, localisation, rotate, repair: As in `ensemble_kalman_filter`.

    >>> Ensemble(inflation=1.05).method
    'perturbed'
    """

    method: str
    inflation: float
    rotate: bool
    repair: Callable[[PyTree], PyTree] | None
    _taper: bytes | None = dataclasses.field(repr=False)
    approximate: ClassVar[bool] = True
    _causes = (
        "The state and the observation are far from jointly Gaussian, as with small counts, heavy tails, a "
        "wrapped angle or noise that multiplies the state; or `inflation` or `localisation` is too strong."
    )

    def __init__(
        self,
        method: str = "perturbed",
        *,
        inflation: float = 1.0,
        localisation: ArrayLike | None = None,
        rotate: bool | None = None,
        repair: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        require_choice(method, "method", _METHODS)
        if not 1 <= inflation < math.inf:
            raise ValueError(f"`inflation` multiplies the spread, so it is at least 1, not {inflation}.")
        if not (repair is None or callable(repair)):
            raise TypeError(f"`repair` must be a function from a state to a state, not {repair!r}.")
        vars(self).update(
            method=method,
            inflation=float(inflation),
            rotate=method == "square_root" if rotate is None else bool(rotate),
            repair=repair,
            _taper=None if localisation is None else _checked_taper(localisation).tobytes(),
        )

    def move(self, key: Array, step: Step, particles: PyTree) -> tuple[PyTree, Array, dict[str, PyTree]]:
        """Propagate the ensemble, and shift it towards the observation by the Kalman update.

        Args:
            key: A JAX random key.
            step: The `Step` of the observation.
            particles: The particles at the previous observation, after any resampling.

        Returns:
            The updated ensemble; its log weights, which all equal the observation's log-likelihood; and a
            dict with the importance-sampling estimate by which the approximation is checked.
        """
        if length_of(particles) < 2:
            raise ValueError("An ensemble needs at least two members to have a covariance.")
        move_key, update_key = jax.random.split(key)
        moved = step.propagate(move_key, particles)
        updated, log_likelihood = self._update(update_key, step, moved)
        # One faulty member would spoil them all, and hide where the fault began.
        invalid = invalid_particles(moved)
        is_used = any_observed(step.y) & ~invalid.any()
        terms = jnp.full(len(invalid), jnp.where(is_used, log_likelihood, 0))
        extras = {"reference": Reference.of(step.weigh(moved))}
        return choose(is_used & jnp.isfinite(log_likelihood), updated, moved), terms, extras

    def _update(self, key: Array, step: Step, members: PyTree) -> tuple[PyTree, Array]:
        size = length_of(members)
        taper = self._taper_for(members, step.y)
        places = 1 if taper is None else len(taper)
        observe_key, noise_key, turn_key = jax.random.split(key, 3)
        predicted, covariance = _predicted_observations(observe_key, step, members, places)
        y = _as_vector(step.y, places)
        present = ~jnp.isnan(y)
        root = jnp.linalg.cholesky(without_missing(covariance, present))
        first, shift, errors = _centred(predicted)
        deviations = jnp.vstack([y[None] - first - shift, self.inflation * errors])
        deviations = jnp.where(present[None], deviations, 0)
        whitened = jax.scipy.linalg.solve_triangular(root, deviations.T, lower=True).T
        innovation, spread = whitened[0], whitened[1:] / math.sqrt(size - 1)
        constant = jnp.log(jnp.diagonal(root)).sum() + math.log(2 * math.pi) / 2 * present.sum(dtype=float)

        noise = None
        if self.method == "perturbed":
            noise = jax.random.normal(noise_key, spread.shape)
            noise -= noise.mean(axis=0, keepdims=True)
        table = _table(members, places)
        first, shift, forecast = _centred(table)
        anomalies = self.inflation * forecast
        if taper is None:
            anomalies = analysis.analyse(anomalies[:, 0], spread, innovation, noise)[:, None]
        else:
            anomalies = analysis.analyse_locally(anomalies, spread, innovation, noise, taper)
        if self.inflation > 1:
            anomalies = analysis.without_growth(anomalies, forecast)
        if self.rotate:
            anomalies = analysis.rotated(turn_key, anomalies.reshape(size, -1)).reshape(table.shape)
        updated = self._as_states(_like(first + (shift + anomalies), members), members)
        return updated, analysis.log_density(spread, innovation, taper) - constant

    def _as_states(self, updated: PyTree, before: PyTree) -> PyTree:
        """Integers are rounded, and stay at or above zero if all were."""

        def in_type(new: Array, old: Array) -> Array:
            if is_float(old):
                return new.astype(old.dtype)
            return jnp.where((old >= 0).all() & (new < 0), 0, jnp.round(new)).astype(old.dtype)

        states = jax.tree.map(in_type, updated, before)
        if self.repair is not None:
            states = assemble(map_without_keys(partial(call_traced, "repair", self.repair), states))
            require_same_state(rows(before, 0), rows(states, 0), "repair")
        return states

    def _taper_for(self, members: PyTree, y: PyTree) -> np.ndarray | None:
        for leaf in jax.tree.leaves(members):
            if not jnp.issubdtype(leaf.dtype, jnp.number):
                raise ModelError(
                    f"The ensemble Kalman filter shifts states, and cannot shift a {leaf.dtype}."
                )
        if self._taper is None:
            return None
        weights = np.frombuffer(self._taper)
        count = count_places(members, y, "`localisation`")
        if count**2 != weights.size:
            raise ValueError(
                f"`localisation` is for {math.isqrt(weights.size)} places, and the state has {count}."
            )
        return weights.reshape(count, count)


def _checked_taper(localisation: ArrayLike) -> np.ndarray:
    taper = np.array(localisation, float)
    is_square = taper.ndim == 2 and len(taper) == taper.shape[1]
    is_symmetric = is_square and np.allclose(taper, taper.T)
    if not (is_symmetric and np.allclose(np.diag(taper), 1) and taper.min() >= 0):
        raise ValueError(
            "`localisation` must be a symmetric matrix of weights between the places, with ones on its "
            "diagonal: pf.places.taper(distances, radius) makes one."
        )
    if np.linalg.eigvalsh(taper)[0] < _MIN_EIGENVALUE:
        raise ValueError(
            "`localisation` must be positive semi-definite, as pf.places.taper of a short radius is."
        )
    return taper


def _centred(members: Array) -> tuple[Array, Array, Array]:
    """The first member, the mean less that, and the anomalies. Far from zero, a plain mean loses digits."""
    differences = members - members[:1]
    shift = differences.mean(axis=0, keepdims=True)
    return members[:1], shift, differences - shift


def _table(batch: PyTree, places: int) -> Array:
    """A batch of states or observations, with axes (member, place, entry)."""
    leaves = jax.tree.leaves(batch)
    return jnp.concatenate([as_real(leaf).reshape(len(leaf), places, -1) for leaf in leaves], axis=2)


def _like(table: Array, batch: PyTree) -> PyTree:
    """The inverse of `_table`, but for the dtypes."""
    leaves = jax.tree.leaves(batch)
    ends = np.cumsum([leaf.size // math.prod(table.shape[:2]) for leaf in leaves])
    parts = jnp.split(table, ends[:-1], axis=2)
    return jax.tree.map(lambda leaf, part: part.reshape(leaf.shape), batch, structure(batch).unflatten(parts))


def _as_vector(y: PyTree, places: int) -> Array:
    """One observation's components, place by place."""
    return _table(rows(y, None), places).ravel()


def _predicted_observations(key: Array, step: Step, members: PyTree, places: int) -> tuple[Array, Array]:
    """Each member's mean observation as a vector, and the covariance about it."""
    if step.model.sample_observation is None:
        return _from_density(step, members, places)

    def draw(key: Array, x: PyTree) -> Array:
        return _as_vector(draw_like(step.y, step.model, key, x, step.params, step.ctx), places)

    def driven(x: PyTree) -> Driven:
        return Driven(lambda key: draw(key, x), jax.random.key(0), "sample_observation")

    if not (first := driven(rows(members, 0))).gaussian:
        return _by_simulation(key, draw, members)
    nothing = jnp.zeros(first.size)

    def covariance(x: PyTree) -> Array:
        loading = jax.jacfwd(driven(x))(nothing)
        return loading @ loading.T

    return jax.vmap(lambda x: driven(x)(nothing))(members), _averaged(covariance, members)


def _averaged(covariance: Callable[[PyTree], Array], members: PyTree) -> Array:
    """The members' mean of the error's covariance. Most often it is the same for all."""
    first, size = rows(members, 0), length_of(members)
    if not depends_on_argument(covariance, first):
        return covariance(first)
    # There may be no room for a matrix for each member.
    blank = jnp.zeros_like(covariance(first))
    batch = max(n for n in range(1, min(size, _MAX_ENTRIES // blank.size + 1) + 1) if size % n == 0)
    batches = jax.tree.map(lambda leaf: leaf.reshape(-1, batch, *leaf.shape[1:]), members)
    total, _ = lax.scan(lambda total, own: (total + jax.vmap(covariance)(own).sum(0), None), blank, batches)
    return total / size


def _by_simulation(
    key: Array, draw: Callable[[Array, PyTree], Array], members: PyTree
) -> tuple[Array, Array]:
    """The moments of simulated observations."""
    keys = jax.random.split(key, (_DRAWS, length_of(members)))
    draws = jax.vmap(lambda own: jax.vmap(draw)(own, members))(keys)
    # The means hold a part of the error's variance, which this leaves out.
    errors = (draws - draws.mean(axis=0, keepdims=True)).reshape(-1, draws.shape[-1])
    # A count stands for a unit interval, which keeps one that is surely zero from being exact.
    are_whole = (draws == jnp.round(draws)).all(axis=(0, 1))
    return draws.mean(axis=0), analysis.shrunk_covariance(errors) + jnp.diag(jnp.where(are_whole, 1 / 12, 0))


def _from_density(step: Step, members: PyTree, places: int) -> tuple[Array, Array]:
    """A Gaussian density's curvature is its precision, and one Newton step finds its mean."""

    def log_density(y: Array, x: PyTree) -> Array:
        observation = rows(_like(y.reshape(1, places, -1), rows(step.y, None)), 0)
        terms = step.model.log_observation(observation, x, step.params, step.ctx)
        return jnp.asarray(sum(map(jnp.sum, jax.tree.leaves(terms))))

    y = jnp.nan_to_num(_as_vector(step.y, places))
    if polynomial_degree(lambda y: log_density(y, rows(members, 0)), y) != 2:
        raise ModelError(
            "The ensemble Kalman filter needs the model's `sample_observation`, which it lacks, unless "
            "`log_observation` is plainly Gaussian. pf.block_filter does not."
        )

    def covariance(x: PyTree) -> Array:
        return jnp.linalg.inv(-jax.hessian(log_density)(y, x))

    means = jax.vmap(lambda x: y + covariance(x) @ jax.grad(log_density)(y, x))(members)
    return means, _averaged(covariance, members)
