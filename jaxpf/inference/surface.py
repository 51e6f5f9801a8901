"""The likelihood over a grid of parameters.

Every point of a replicate uses the same random numbers. That takes much of the noise out of
differences between points, and lets a batch of points share the cost of drawing them.
"""

import math
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxpf.base.capacity import host_bytes, require_room
from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError, ZeroLikelihoodWarning
from jaxpf.base.names import named, suggestion, updated
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, describe, is_traced, length_of, record
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import Purpose, Seed, as_key, root_seed, seed_for
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.failures import explain_invalid
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.problem import Problem, check_problem, make_problem
from jaxpf.inference.batches import equal_batch_size, most_at_once
from jaxpf.series import frames
from jaxpf.statespace.model import Model
from jaxpf.statespace.parameters import as_arrays


@record
class Surface:
    """Log-likelihoods over a grid, with one axis for each of its names, in the order given.

    Attributes:
        log_likelihood: The log of the mean likelihood over the replicates.
        standard_error: Its Monte Carlo error; NaN with a single replicate.
        best: All the parameters at the highest point.
        status: Each point's worst `Status` over the replicates.
        grid: The values along each axis.
    """

    log_likelihood: Array
    standard_error: Array
    best: PyTree
    status: Array
    grid: dict[str, Array]

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each point."""
        rows = frames.product_index({name: np.arange(len(values)) for name, values in self.grid.items()})
        index = frames.entries(OrderedDict((name, self.grid[name][at]) for name, at in rows.items()), "")
        fields = ("log_likelihood", "standard_error", "status")
        return frames.table({name: np.ravel(getattr(self, name)) for name in fields}, index)


def likelihood_surface(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    grid: Mapping[str, Any],
    replicates: int = 1,
    memory_budget: float = 2**30,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Surface:
    """Estimate the log-likelihood at every combination of the grid's values.

    A point that fails is marked in ``status``, with one warning, and spoils no other.
    Options not listed here are those of `log_likelihood`, but ``mesh`` shares out the points.

    Args:
        grid: ``{name: values}``. Other parameters keep their values in ``params``.
        replicates: Independent filters at each point. Two or more give standard errors.
        memory_budget: About how many bytes a device's batch of points may take. A batch has at least one.
        progress: Whether to show a progress bar. By default, only on a terminal.

    >>> import jax, jaxpf as pf
    >>> grid = {"phi": [0.0, 0.5, 0.9], "sigma_y": [0.5, 1.0]}
    >>> surface = pf.likelihood_surface(jax.random.key(0), pf.models.ar1(), {}, [1.0, 2.0], 1000, grid=grid)
    >>> surface.log_likelihood.shape
    (3, 2)
    """
    root, replicates = root_seed(as_key(key)), require_count(replicates, "replicates")
    if not memory_budget > 0:
        raise ValueError(f"`memory_budget` must be a positive number of bytes, not {memory_budget}.")
    axes = _as_axes(grid)
    problem = make_problem(model, data, num_particles, as_filter(likelihood_surface, options), axes).batched(
        mesh
    )
    params = _with_grid_names(problem, params, axes)
    shape = tuple(len(values) for values in axes.values())
    needed = 8 * math.prod(shape) * (3 * len(shape) + 4 * replicates)
    require_room(needed, host_bytes(), f"A grid of {math.prod(shape):,} points", "Give `grid` fewer values.")
    positions = np.indices(shape).reshape(len(shape), -1)
    points = {
        name: values[position] for (name, values), position in zip(axes.items(), positions, strict=True)
    }

    size = _batch_size(problem, params, math.prod(shape), memory_budget)
    values, status = _run_batches(root, problem, params, points, replicates, size, progress)
    estimate, error, status, best = _combine(values, status, params, points)
    if not is_traced(status):
        _report_failures(root, problem, params, points, np.asarray(values))
    return Surface(
        estimate.reshape(shape), error.reshape(shape), best, status.reshape(shape), OrderedDict(axes)
    )


def replicate_seed(root: Seed, replicate: Any) -> Seed:
    """The root of one replicate. The first is the caller's own, as in `log_likelihood`."""
    other = seed_for(root, Purpose.REPLICATE, replicate)
    return jnp.where(replicate == 0, root[0], other[0]), jnp.where(replicate == 0, root[1], other[1])


def _as_axes(grid: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("`grid` must be a dict with at least one entry, such as {'phi': [0.5, 0.6]}.")
    axes = {
        name: as_arrays((jnp if is_traced(values) else np).asarray(values)) for name, values in grid.items()
    }
    for name, values in axes.items():
        if values.ndim == 0 or len(values) == 0:
            raise ValueError(f"The grid for {name!r} must list at least one value, but is {grid[name]!r}.")
    return axes


def _with_grid_names(problem: Problem, params: PyTree, axes: dict[str, Any]) -> PyTree:
    given = named(params)
    for name, values in axes.items():
        if name not in given and not isinstance(params, Mapping):
            raise ModelError(f"The grid's {name!r} is not a parameter. {suggestion(name, given)}")
        if name in given and jnp.shape(given[name]) != values.shape[1:]:
            raise ValueError(
                f"The grid for {name!r} lists values of shape {values.shape[1:]}, but the parameter has "
                f"shape {jnp.shape(given[name])}."
            )
    return problem.complete(updated(params, {name: values[0] for name, values in axes.items()}))


def _batch_size(problem: Problem, params: PyTree, num_points: int, budget: float) -> int:
    """For all the devices together."""
    check_problem(problem, params)
    devices = problem.members.count
    return devices * equal_batch_size(-(-num_points // devices), most_at_once(problem, params, budget))


@jax.jit
def _run_batch(root: Seed, replicate: Any, problem: Problem, params: PyTree, points: PyTree) -> PyTree:
    seed = replicate_seed(root, replicate)
    return problem.members.spread(
        jax.vmap(lambda point: problem.evaluate(seed, updated(params, point))[:2]), points
    )


def _run_batches(
    root: Seed,
    problem: Problem,
    params: PyTree,
    points: PyTree,
    replicates: int,
    size: int,
    progress: bool | None,
) -> tuple[Array, Array]:
    """Log-likelihoods and statuses, with axes (replicate, point)."""
    count = length_of(points)
    batches = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    jobs = np.repeat(np.arange(replicates), len(batches)), np.tile(batches, (replicates, 1))

    def run(replicate: Any, members: Any, points: PyTree) -> PyTree:
        return _run_batch(root, replicate, problem, params, jax.tree.map(lambda axis: axis[members], points))

    if is_traced((root, problem, params, points)):
        results = lax.map(lambda job: run(job[0], job[1], jax.tree.map(jnp.asarray, points)), jobs)
    else:
        finished = []
        with progress_bar(len(jobs[0]), "likelihood surface", "batch", progress) as bar:
            for replicate, members in zip(*jobs, strict=True):
                finished.append(jax.device_get(run(replicate, members, points)))
                bar.update()
        results = [np.stack(field) for field in zip(*finished, strict=True)]
    values, status = (field.reshape(replicates, -1)[:, :count] for field in results)
    return values, status


@jax.jit
def _combine(
    values: Array, status: Array, params: PyTree, points: PyTree
) -> tuple[Array, Array, Array, PyTree]:
    estimate, error = log_mean_exp(values.T)
    highest = jnp.argmax(jnp.where(jnp.isnan(estimate), -jnp.inf, estimate))
    # With no point of positive likelihood, none is best.
    found = jnp.isfinite(estimate[highest])
    best = {
        name: jnp.where(found, axis[highest], jnp.nan)
        if jnp.issubdtype(axis.dtype, jnp.floating)
        else axis[highest]
        for name, axis in points.items()
    }
    return estimate, error, status.max(axis=0), updated(params, best)


def _report_failures(
    root: Seed, problem: Problem, params: PyTree, points: PyTree, values: np.ndarray
) -> None:
    invalid, impossible = np.isnan(values).any(axis=0), np.isneginf(values).all(axis=0)
    if not (invalid.any() or impossible.any()):
        return
    point = int(invalid.argmax() if invalid.any() else impossible.argmax())
    first = {name: axis[point] for name, axis in points.items()}
    if invalid.all():
        seed = replicate_seed(root, int(np.isnan(values[:, point]).argmax()))
        raise ModelError(
            "Every point of the grid failed. " + explain_invalid(seed, problem, updated(params, first))
        )
    counts = {"returned NaN or +inf": invalid.sum(), "gave likelihood zero": impossible.sum()}
    causes = " and ".join(f"{cause} at {count}" for cause, count in counts.items() if count)
    warnings.warn(
        f"The model {causes} of {len(invalid)} grid points, such as {describe(first)}. They are marked in "
        "`status`; pf.particle_filter at one of them gives the cause.",
        RuntimeWarning if invalid.any() else ZeroLikelihoodWarning,
        stacklevel=3,
    )
