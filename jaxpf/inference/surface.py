"""The likelihood over a grid of parameters.

Every point of a replicate uses the same random numbers. That takes much of the noise out of
differences between points, and lets a batch of points share the cost of drawing them.
"""

import functools
import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxpf.base.capacity import host_bytes, require_room
from jaxpf.base.checks import require_concrete, require_count
from jaxpf.base.compiling import allowing_nan, tuned_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError, ZeroLikelihoodWarning, warn
from jaxpf.base.names import named, require_one_array, suggestion, updated
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, choose, is_traced, length_of, record, rows, static
from jaxpf.engine.batching import batch_rows, equal_batch_size
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.hardware import hardware
from jaxpf.engine.shards import as_shards
from jaxpf.engine.summaries import pool_replicates
from jaxpf.filters.batches import MIN_TASKS, count_workers, max_at_once, on_cores, uses_threads
from jaxpf.filters.checking import after_filter, explain_invalid
from jaxpf.filters.costs import settled
from jaxpf.filters.options import Filter, FilterOptions, as_filter, is_approximate
from jaxpf.filters.problem import Problem, check_problem, make_problem
from jaxpf.inference.filter_choice import Chooser, Demand, choose_filter, scout
from jaxpf.series import frames
from jaxpf.series.by_name import listed
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.each import by_parameter
from jaxpf.statespace.parameters import as_arrays
from jaxpf.tracing.keys import Purpose, Seed, as_key, root_seed, seed_for

# The points of one call, if they run in turn.
_IN_TURN = 8
_AIMED_VARIANCE = 0.04
_SCOUTED_POINTS, _JUDGED_POINTS = 32, 3


@record
class Surface:
    """Log-likelihoods over a grid, with one axis for each of its names, in the order given.

    Attributes:
        log_likelihood: The log of the mean likelihood over the replicates.
        standard_error: The Monte Carlo error of ``log_likelihood``; NaN with a single replicate.
        best: All the parameters at the point of highest likelihood.
        status: Each point's worst `Status` over the replicates.
        grid: The values along each axis.
        quasi_random: Whether the quasi-random filter ran.
        num_particles: The size of each filter.
        filter: The `Filter` that ran, to give to other functions as ``filter``.
    """

    log_likelihood: Array
    standard_error: Array
    best: PyTree
    status: Array
    grid: dict[str, Array]
    quasi_random: bool = static(default=False)
    num_particles: int | None = static(default=None)
    filter: Filter | None = static(default=None)

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table with a row for each point.

        Returns:
            ``log_likelihood``, ``standard_error`` and ``status``, indexed by the grid's values.
        """
        index = frames.entries(_points(self.grid), "")
        fields = ("log_likelihood", "standard_error", "status")
        return frames.table({name: np.ravel(getattr(self, name)) for name in fields}, index)


def likelihood_surface(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int | None = None,
    *,
    grid: Mapping[str, ArrayLike],
    replicates: int = 1,
    memory_budget: float = 2**30,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Surface:
    """Estimate the log-likelihood at every combination of the grid's values.

    At each point it is log((L_1 + ... + L_R) / R), for R independent filters' likelihoods. The
    points of a replicate use common random numbers, so their differences are less noisy than they
    are. A point that fails is marked in ``status``, with one warning, and spoils no other.
    A panel's likelihoods are averaged unit by unit, and an approximate filter's logs are averaged.

    Args:
        key, model, params, data: As in `particle_filter`.
        num_particles: By default, about as many as give a standard deviation of 0.2 near the best point.
        grid: ``{name: values}``. Other parameters keep their values in ``params``.
        replicates: Independent filters at each point. Two or more give standard errors.
        memory_budget: About how many bytes the points that a device runs at once may take. One always runs.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
        mesh: Devices to share out the points.
        **options: A `Filter` as ``filter``, or any of its fields. ``quasi_random`` is ``"auto"`` by
            default. A long job then takes the filter that trials near the best points show to be best.

    Returns:
        A `Surface`, with one axis for each of the grid's names.

    >>> import jax, jaxpf as pf
    >>> grid = {"phi": [0.0, 0.5, 0.9], "sigma_y": [0.5, 1.0]}
    >>> surface = pf.likelihood_surface(jax.random.key(0), pf.models.ar1(), {}, [1.0, 2.0], 1000, grid=grid)
    >>> surface.log_likelihood.shape
    (3, 2)
    >>> surface.to_dataframe().shape
    (6, 3)
    """
    root = root_seed(as_key(key))
    replicates = require_count(replicates, "replicates")
    if not memory_budget > 0:
        raise ValueError(f"`memory_budget` must be a positive number of bytes, not {memory_budget}.")
    axes = _as_axes(grid)
    filter = as_filter(likelihood_surface, options, "auto")
    count = hardware(as_shards(mesh)).small_filter if num_particles is None else num_particles
    problem = make_problem(model, data, count, filter, axes).batched(mesh)
    params = _with_grid_names(problem, by_parameter(params), axes)
    shape = tuple(len(values) for values in axes.values())
    needed = 8 * math.prod(shape) * (3 * len(shape) + 4 * replicates)
    require_room(needed, host_bytes(), f"A grid of {math.prod(shape):,} points", "Give `grid` fewer values.")
    points = _points(axes)
    problem = settled(problem, params)
    check_problem(problem, params)
    if num_particles is None:
        require_concrete("likelihood_surface, without `num_particles`,", root, problem, params, points)
    is_concrete = not is_traced((root, problem, params, points))
    if is_concrete:
        problem = _chosen(root, problem, params, points, replicates, num_particles is not None)
    # Only a panel's program depends on the budget, and another value would compile again.
    shared = _Shared(root, problem, params, float(memory_budget) if problem.panel else math.inf)
    values, status = _run_grid(shared, points, replicates, memory_budget, progress)
    estimate, error, status, best = _combine(values, status, params, points, not is_approximate(filter))
    if not is_traced(status):
        _report_failures(shared, points, np.asarray(values))
    after_filter(problem, best)
    estimate, error, status = (field.reshape(shape) for field in (estimate, error, status))
    as_run = problem.settings.num_particles, problem.filter_as_run if is_concrete else None
    return Surface(estimate, error, best, status, axes, problem.settings.quasi_random, *as_run)


def _chosen(
    root: Seed, problem: Problem, params: PyTree, points: PyTree, replicates: int, keeps_count: bool
) -> Problem:
    """The chooser's filter, as it does at the best few of some points that are spread over the grid."""
    count = length_of(points)
    demand = Demand(count * replicates, 0 if keeps_count else _AIMED_VARIANCE * replicates, keeps_count)
    if keeps_count and not Chooser(root, problem, False).has_trials(problem, params, demand):
        return problem
    # Evenly spaced numbers could all fall in one row of a grid.
    spread = np.random.default_rng(0).permutation(count)[:_SCOUTED_POINTS]
    scouted = [updated(params, rows(points, number)) for number in spread]
    values = np.nan_to_num(scout(root, problem, scouted, demand), nan=-np.inf, neginf=-np.inf)
    best = [scouted[number] for number in np.argsort(-values)[:_JUDGED_POINTS] if values[number] > -np.inf]
    return choose_filter(root, problem, best or scouted[:1], demand)


@record
class _Shared:
    """What the filters at all the points have in common."""

    root: Seed
    problem: Problem
    params: PyTree
    unit_budget: float = static()
    """The bytes for the units of a panel that run together."""

    def seed(self, replicate: Array | int) -> Seed:
        """The root of one replicate. The first is the caller's own, as in `log_likelihood`."""
        return choose(jnp.equal(replicate, 0), self.root, seed_for(self.root, Purpose.REPLICATE, replicate))


def _points(axes: dict[str, Array]) -> dict[str, Array]:
    """Every combination of the axes' values, the last varying fastest."""
    positions = frames.product_index({name: np.arange(len(values)) for name, values in axes.items()})
    return OrderedDict((name, axes[name][position]) for name, position in positions.items())


def _as_axes(grid: Mapping[str, ArrayLike]) -> dict[str, Array]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("`grid` must be a dict with at least one entry, such as {'phi': [0.5, 0.6]}.")
    # Ordered, since JAX sorts the names of a plain dict.
    axes: dict[str, Array] = OrderedDict()
    for name, given in grid.items():
        axes[name] = values = as_arrays((jnp if is_traced(given) else np).asarray(given))
        if values.ndim == 0 or len(values) == 0:
            raise ValueError(f"The grid for {name!r} must list at least one value, but is {given!r}.")
    return axes


def _with_grid_names(problem: Problem, params: PyTree, axes: dict[str, Array]) -> PyTree:
    given = named(params)
    for name, values in axes.items():
        if name in given:
            require_one_array(params, name, "`grid`")
            if np.shape(given[name]) != values.shape[1:]:
                raise ValueError(
                    f"The grid for {name!r} lists values of shape {values.shape[1:]}, but the parameter has "
                    f"shape {np.shape(given[name])}."
                )
        elif not isinstance(params, Mapping):
            raise ModelError(f"The grid's {name!r} is not a parameter. {suggestion(name, given)}")
    return problem.complete(updated(params, {name: values[0] for name, values in axes.items()}))


def _runs_in_turn(problem: Problem) -> bool:
    """On a CPU, vmap slows the ordering of the particles, and threads do better."""
    return problem.settings.quasi_random and not hardware().is_wide


def _call_sizes(
    problem: Problem, params: PyTree, replicates: int, count: int, budget: float
) -> tuple[int, int]:
    """The replicates and the points of one call.

    The points are shared between the devices. An accelerator fills what is left with replicates.
    """
    devices = problem.batch_shards.count
    room = max_at_once(problem, params, budget)
    if _runs_in_turn(problem):
        room = min(room, _IN_TURN)
    if uses_threads(problem):
        room = min(room, max(count // MIN_TASKS, 1))
    each = equal_batch_size(math.ceil(count / devices), room)
    return equal_batch_size(replicates, room // each if hardware().is_wide else 1), devices * each


def _run_grid(shared: _Shared, points: PyTree, replicates: int, budget: float, show: bool | None) -> PyTree:
    """The log-likelihoods and the statuses, with axes (replicate, point, unit)."""
    problem, count = shared.problem, length_of(points)
    group_size, batch_size = _call_sizes(problem, shared.params, replicates, count, budget)
    groups, batches = batch_rows(replicates, group_size), batch_rows(count, batch_size)
    # A call takes one group of replicates at one batch of points.
    calls = np.repeat(groups, len(batches), axis=0), rows(points, np.tile(batches, (len(groups), 1)))
    if is_traced((shared, points)):
        results = lax.map(lambda call: _run_batch(shared, *call), calls)
    else:
        tasks = [(shared, *rows(calls, number)) for number in range(length_of(calls))]
        # Batches must not add up to more than the budget, however many cores there are.
        workers = count_workers(problem, shared.params, 1 if _runs_in_turn(problem) else batch_size, budget)
        with progress_bar(len(tasks), "likelihood surface", "batch", show) as bar:
            results = map(np.stack, zip(*on_cores(_run_batch, tasks, workers, bar.update), strict=True))
    by_group = (field.reshape(len(groups), batches.size, group_size, -1).swapaxes(1, 2) for field in results)
    return [field.reshape(groups.size, batches.size, -1)[:replicates, :count] for field in by_group]


@tuned_jit()
def _run_batch(shared: _Shared, replicates: Array, points: PyTree) -> PyTree:
    problem = shared.problem

    def evaluate(point: PyTree) -> PyTree:
        def once(replicate: Array) -> PyTree:
            params = updated(shared.params, point)
            return problem.evaluate(shared.seed(replicate), params, shared.unit_budget)[:2]

        return jax.vmap(once)(replicates) if len(replicates) > 1 else once(replicates[0])

    each = functools.partial(lax.map, evaluate) if _runs_in_turn(problem) else jax.vmap(evaluate)
    return problem.batch_shards.spread(each, points)


@allowing_nan
@functools.partial(jax.jit, static_argnums=4)
def _combine(values: Array, status: Array, params: PyTree, points: PyTree, are_unbiased: bool) -> PyTree:
    estimate, error = pool_replicates(values.swapaxes(0, 1), are_unbiased)
    top = jnp.argmax(jnp.where(jnp.isnan(estimate), -jnp.inf, estimate))
    # With no point of positive likelihood, none is best.
    found = jnp.isfinite(estimate[top])
    best = {
        name: jnp.where(found, value, jnp.nan) if jnp.issubdtype(value.dtype, jnp.floating) else value
        for name, value in rows(points, top).items()
    }
    return estimate, error, status.max(axis=(0, 2)), updated(params, best)


def _report_failures(shared: _Shared, points: PyTree, values: np.ndarray) -> None:
    """Warn of the points without a finite log-likelihood. If all gave NaN, raise with the cause."""
    failed: PyTree = np.isnan(values).any(axis=0), np.isneginf(values).all(axis=0)
    invalid, impossible = (flags.any(axis=1) for flags in failed)
    if not (invalid.any() or impossible.any()):
        return
    point = int(invalid.argmax() if invalid.any() else impossible.argmax())
    first = rows(points, point)
    if invalid.all():
        seed = shared.seed(int(np.isnan(values[:, point]).any(axis=1).argmax()))
        cause = explain_invalid(seed, shared.problem, updated(shared.params, first))
        raise ModelError(f"Every point of the grid failed. {cause}")
    counts = {"returned NaN or +inf": invalid.sum(), "gave likelihood zero": impossible.sum()}
    causes = " and ".join(f"{cause} at {count}" for cause, count in counts.items() if count)
    where = ""
    if panel := shared.problem.panel:
        names = [panel.names[unit] for unit in np.flatnonzero(np.any(failed, axis=(0, 1)))]
        where = f", for the unit{'s' * (len(names) > 1)} {listed(names)}"
    warn(
        f"The model {causes} of {len(invalid)} grid points, such as {describe(first)}{where}. They are "
        "marked in `status`; pf.particle_filter at one of them gives the cause.",
        RuntimeWarning if invalid.any() else ZeroLikelihoodWarning,
    )
