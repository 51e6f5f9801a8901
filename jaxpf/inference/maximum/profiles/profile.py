"""Profile likelihood: the most that the likelihood can be at each value of one parameter."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_concrete, require_count
from jaxpf.base.display import describe, html_table
from jaxpf.base.errors import InterruptedWarning, ProfileWarning, warn
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, record, rows, static
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.filters.checking import after_filter
from jaxpf.filters.costs import settled
from jaxpf.filters.options import Filter, FilterOptions, as_filter
from jaxpf.filters.problem import make_problem
from jaxpf.inference.adaptive_likelihood import AdaptiveLikelihood
from jaxpf.inference.checkpoints import settled_for
from jaxpf.inference.filter_likelihood import checked_budget
from jaxpf.inference.long_run import Monitor
from jaxpf.inference.maximum.if2 import final_points
from jaxpf.inference.maximum.if2_runs import COOLING, ITERATIONS, Plan, run_if2, usual_particles
from jaxpf.inference.maximum.profiles.grid import ProfileGrid, make_profile_grid
from jaxpf.inference.maximum.profiles.mcap import MIN_POINTS, Adjusted, adjusted_interval
from jaxpf.inference.maximum.profiles.walk import RawProfile, walk_profile
from jaxpf.inference.maximum.searches import needs_iterated_filtering
from jaxpf.inference.maximum.starts import Box, as_box, with_box_names
from jaxpf.series import frames
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.each import by_parameter
from jaxpf.tracing.keys import as_key, root_seed

if TYPE_CHECKING:
    import pandas as pd

# The default budget allows so many filters for each value, of at least so many.
_BUDGETED_FILTERS = 1000
_BUDGETED_VALUES = 20
_METHODS = ("auto", "derivative_free", "iterated_filtering")
_USUAL = {"box": {}, "num_starts": 1, "num_iterations": ITERATIONS, "cooling": COOLING}


@record
class Profile:
    """A profile likelihood and its Monte Carlo adjusted (MCAP) interval, as `profile` gives them.

    Attributes:
        values: The profiled parameter's values, in increasing order.
        log_likelihood: The highest log-likelihood that was found at each value.
        log_likelihood_error: The Monte Carlo error of evaluating it.
        params: All the parameters there, the value being the first axis.
        grid: Closely spaced values.
        smoothed: The smoothed profile at the values of ``grid``.
        estimate: The value at which the smoothed profile is highest.
        interval: The lower and upper ends of the range in which it is within ``cutoff`` of its maximum.
        cutoff: Half the chi-square quantile, widened for Monte Carlo error.
        name: The profiled parameter.
        level: The interval's confidence level.
        message: Why the interval is unreliable; empty if it is not.
        interrupted: Whether Ctrl-C ended the searches.
        quasi_random: Whether the quasi-random filter gave the log-likelihoods.
        num_particles: The size of the last filters.
        filter: Their options, to give to other functions as ``filter``.
    """

    values: Array
    log_likelihood: Array
    log_likelihood_error: Array
    params: PyTree
    grid: Array
    smoothed: Array
    estimate: Array
    interval: Array
    cutoff: Array
    name: str = static()
    level: float = static()
    message: str = static()
    interrupted: bool = static()
    quasi_random: bool = static(default=False)
    num_particles: int | None = static(default=None)
    filter: Filter | None = static(default=None)

    def to_dataframe(self) -> "pd.DataFrame":
        """A pandas table with a row for each value.

        Returns:
            ``log_likelihood``, ``log_likelihood_error`` and the other parameters, indexed by the value.
        """
        others = frames.entries(self.params, "params")
        others.pop(self.name, None)
        curve = {"log_likelihood": self.log_likelihood, "log_likelihood_error": self.log_likelihood_error}
        return frames.table(curve | others, {self.name: self.values})

    def _repr_html_(self) -> str | None:
        return html_table(self, interval=describe(self.interval))

    def __repr__(self) -> str:
        message = f", message={self.message!r}" if self.message else ""
        figures = f"estimate={describe(self.estimate)}, interval={describe(self.interval)}"
        return f"Profile({self.name!r}, {figures}{message})"


def profile(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int | None = None,
    *,
    name: str,
    values: ArrayLike | None = None,
    free: Sequence[str] | None = None,
    level: float = 0.95,
    replicates: int = 8,
    method: str = "auto",
    budget: float | None = None,
    box: Box | None = None,
    num_starts: int = 1,
    num_iterations: int = ITERATIONS,
    perturbation: float | Mapping[str, float] | None = None,
    cooling: float = COOLING,
    initial_only: Sequence[str] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Profile:
    """Hold one parameter at each of some values, and maximise over the others.

    The profile is l(v) = max log L(theta), over the theta whose ``name`` is v. Its noisy values are
    smoothed, and the MCAP interval is where the smooth curve is within

        chi2(level, 1 degree of freedom) * (1 / 2 + a * s^2)

    of its maximum. There the curve falls as a (v - estimate)^2, and s is the estimate's Monte Carlo error.

    Each value's search is that of `mle`, and starts where its neighbours ended. Ctrl-C ends the
    searches where they are. The arguments from ``box`` to ``checkpoint_every`` belong to iterated
    filtering, which runs all the values as one batch.

    Args:
        key, model, params, data, num_particles: These are as in `mle`.
        name: The parameter to profile. It must be a scalar, such as ``"tau.London"`` of an `Each`.
        values: At least five values for it. By default all the parameters are fitted, and values are
            chosen that span the interval.
        free: The names to maximise over. By default, all the others that ``params`` or ``box`` gives.
        level: The interval's confidence level.
        replicates: The number of filters that give the log-likelihood at the end of each search.
        method: ``"derivative_free"`` or ``"iterated_filtering"``. ``"auto"`` takes the second if one of its
            options is changed, or if there are given values and too many parameters for the first.
        budget: The most particle-steps of all the derivative-free searches. The default is 3e10, or more
            with many ``num_particles`` or on an accelerator. The values that it does not reach are NaN.
        box: ``{name: (lower, upper)}``, from which starts are drawn uniformly.
        num_starts: The number of searches at each value, of which the best is kept.
        num_iterations, perturbation, cooling, initial_only: These set IF2, as in `mle`.
        checkpoint, checkpoint_every, progress: These are as in `mle`.
        mesh: Devices to share out the searches.
        **options: A `Filter` as ``filter``, or any of its fields. Iterated filtering honours them all,
            but always drops the particles that turn invalid during its passes, and needs a ``kind``
            to be ``particlewise``. ``quasi_random`` is ``"auto"`` by default.

    Returns:
        A `Profile`. If its interval is unreliable, a `ProfileWarning` and its ``message`` say why.

    References:
        Ionides, Breto, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
        dynamic systems, Journal of the Royal Society Interface 14.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> ys = pf.simulate(key, model, {"phi": 0.6}, 200).observations
    >>> lower, upper = pf.profile(key, model, {"phi": 0.0}, ys, name="phi").interval
    >>> bool(lower < upper < lower + 0.4)
    True
    """
    key = as_key(key)
    box = as_box(box or {})
    num_starts = require_count(num_starts, "num_starts")
    replicates = require_count(replicates, "replicates")
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, not {level}.")
    plan = Plan(box, num_starts, perturbation, cooling, initial_only, num_iterations, None, checkpoint)
    changed = [option for option in plan.given if getattr(plan, option) != _USUAL.get(option)]
    _check_method(method, changed, has_values=values is not None)
    params = with_box_names(by_parameter(params), box)
    count = usual_particles(checkpoint, "profile", mesh) if num_particles is None else num_particles
    problem = make_problem(model, data, count, as_filter(profile, options, "auto"), [name]).batched(mesh)
    require_concrete("profile", key, problem, params, values)
    grid = make_profile_grid(problem, params, name, values, free)
    after_filter(problem, grid.target.params)
    filters = _BUDGETED_FILTERS * max(len(grid.values), _BUDGETED_VALUES)
    budget = checked_budget(budget, problem, filters * (num_particles or 0))
    is_large = method == "auto" and values is not None and needs_iterated_filtering(grid.target)
    uses_if2 = bool(changed) or method == "iterated_filtering" or is_large
    if uses_if2:
        target = settled_for(grid.target, checkpoint, "profile")
    else:
        target = grid.target.with_problem(settled(grid.target.problem, grid.target.params))
    with progress_bar(None, "profile", "iteration", False if uses_if2 else progress) as bar:
        objective = AdaptiveLikelihood(root_seed(key), target, num_particles is None, budget, bar=bar)
        objective.held = (name,)
        if uses_if2:
            monitor = Monitor("profile", progress, checkpoint, checkpoint_every)
            found = _by_if2(key, grid, objective, plan, monitor, replicates)
        else:
            found = walk_profile(grid, objective, name, level, replicates)

    curve, cautions = _smooth(grid._replace(values=found.values), found.log_likelihoods.astype(float), level)
    cautions += found.cautions
    if found.interrupted:
        warn("Interrupted. The profile is where its searches had got to.", InterruptedWarning)
    if cautions:
        warn(" ".join(cautions), ProfileWarning)
    params_at = jax.vmap(lambda held, point: grid.target.with_params(held).at(point))
    return Profile(
        values=jnp.asarray(found.values),
        log_likelihood=jnp.asarray(found.log_likelihoods),
        log_likelihood_error=jnp.asarray(found.errors),
        params=params_at(grid.held_at(found.values), found.points),
        grid=jnp.asarray(curve.grid),
        smoothed=jnp.asarray(curve.smoothed),
        estimate=jnp.asarray(curve.estimate),
        interval=jnp.asarray(curve.interval),
        cutoff=jnp.asarray(curve.cutoff),
        name=name,
        level=level,
        message=" ".join(cautions),
        interrupted=found.interrupted,
        quasi_random=objective.problem.settings.quasi_random,
        num_particles=objective.num_particles,
        filter=objective.problem.filter_as_run,
    )


def _check_method(method: str, changed: list[str], has_values: bool) -> None:
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {list(_METHODS)}, not {method!r}.")
    if changed and method == "derivative_free":
        raise ValueError(f"`{changed[0]}` belongs to iterated filtering: leave it out, or `method`.")
    if not has_values and (changed or method == "iterated_filtering"):
        cause = f"`{changed[0]}` belongs to iterated filtering, which" if changed else "Iterated filtering"
        raise ValueError(f"{cause} needs the profile's `values` to be given.")


def _by_if2(
    key: Array,
    grid: ProfileGrid,
    objective: AdaptiveLikelihood,
    plan: Plan,
    monitor: Monitor,
    replicates: int,
) -> RawProfile:
    """The searches of all the values as one batch, and then the best end at each."""
    target, count = objective.target, plan.num_starts or 1
    held = grid.held_at(np.repeat(grid.values, count))
    ends, interrupted = np.zeros((len(grid.values) * count, 0), target.start().dtype), False
    if target.transform.blocks:
        searches, interrupted = run_if2(key, target, plan._replace(num_starts=len(ends)), monitor, held)
        ends = final_points(searches.iterates.point)
    found = []
    for value, points in zip(grid.values, np.split(ends, len(grid.values)), strict=True):
        objective.use_space(grid.at(value))
        maxima, errors = objective.replicated(points, replicates)
        # NaN is sorted last.
        found.append(rows((points, maxima, errors), np.argsort(-maxima)[0]))
    points, maxima, errors = map(np.array, zip(*found, strict=True))
    return RawProfile(grid.values, points, maxima, errors, [], interrupted)


def _smooth(grid: ProfileGrid, maxima: np.ndarray, level: float) -> tuple[Adjusted, list[str]]:
    """The curve on the natural scale, and what is wrong with it."""
    usable = np.isfinite(maxima)
    cautions = []
    if not usable.all():
        failed = describe(grid.values[~usable], 8)
        cautions.append(f"The likelihood was zero or NaN at {failed}, which are left out.")
    if usable.sum() < MIN_POINTS:
        nothing = Adjusted(grid.values, np.full(len(maxima), np.nan), np.nan, np.full(2, np.nan), np.nan)
        return nothing, [*cautions, "Too few values remain for an interval."]
    # A local quadratic is only as good as the scale, so the one that fits better is taken.
    fits = [(adjusted_interval(there[usable], maxima[usable], level), back) for there, back in grid.scales()]
    curve, back = min(fits, key=lambda fit: fit[0].residual)
    if not curve.concave:
        cautions.append(
            "The profile is not concave around its maximum, so the interval is not to be trusted. Use more "
            "particles, iterations or values."
        )
    if ends := " and ".join(np.array(["lower", "upper"])[curve.interval == curve.grid[[0, -1]]]):
        cautions.append(f"The interval reaches the {ends} edge of the grid, and is cut off there.")
    inside = np.diff(np.searchsorted(curve.grid, curve.interval))[0] / len(curve.grid) * usable.sum()
    if inside < 2 and not ends:
        cautions.append("The interval is too narrow for the grid to show. Use values nearer the estimate.")
    natural = {field: back(getattr(curve, field)) for field in ("grid", "estimate", "interval")}
    return curve._replace(**natural), cautions
