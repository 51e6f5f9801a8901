"""Smoothing: the hidden states given the whole series.

A filter judges each state by the observations up to its time. A smoother goes back over the
filter's stored particles, so that the later observations count too.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import require_choice, require_count
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import full_precision, tuned_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, is_traced, record, rows, static
from jaxpf.checks.agreement import DensityVerdict
from jaxpf.checks.densities import across_states, in_words
from jaxpf.checks.failures import printed
from jaxpf.checks.findings import Finding
from jaxpf.checks.sampled_states import SampledStates
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.run import Forgetful
from jaxpf.engine.step import FilterState, Status
from jaxpf.filters.batches import over_panel
from jaxpf.filters.checking import RunOutcome, after_filter, after_unit, follow_and_sample
from jaxpf.filters.costs import settled
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.problem import Problem, check_problem, make_problem, require_memory
from jaxpf.filters.recorder import as_levels
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series, clock_of
from jaxpf.smoothing import ffbs
from jaxpf.smoothing.fixed_lag import FixedLag, Summary, summarise
from jaxpf.statespace.dynamics import has_sub_steps
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.by_member import gather, unpadded
from jaxpf.statespace.panels.each import of_unit
from jaxpf.tracing.keys import Purpose, as_key, root_seed, seed_for

_METHODS = ("auto", "backward", "ancestral", "fixed_lag")
_INSTEAD = "method='ancestral' and 'fixed_lag' need no density."
_DEPLETED = 10
# The particles of each step among which `log_transition` is tested.
_COMPARED = 32


@record
class Smoothed:
    """The hidden states given the whole series, as `smooth` returns them.

    Attributes:
        paths: Equally weighted draws, with axes (path, time). Fixed-lag smoothing has none.
        mean: The state's mean at each observation.
        variance: The variance of each of the state's entries.
        distinct_ancestors: How many different particles the estimate at each time rests on.
        log_likelihood: The forward filter's estimate of the log-likelihood.
        status: A `Status`, as an integer array. Unless it is OK, the moments are NaN.
        failed_step: The first step with that status, from 0; -1 if all went well.
        method: The method that was used.
        quantiles: On request, the state's quantiles, with axes (time, level).
        levels: The levels of ``quantiles``.
    """

    paths: PyTree
    mean: PyTree
    variance: PyTree
    distinct_ancestors: Array
    log_likelihood: Array
    status: Array
    failed_step: Array
    method: str = static()
    quantiles: PyTree = None
    levels: Array | None = None
    _clock: Clock | None = static(default=None)

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table by time: each entry's moments and any quantiles, and `distinct_ancestors`."""
        states = frames.summary_columns(self.mean, self.variance, self.quantiles, self.levels, "state")
        return frames.by_time(self._clock, states | {"distinct_ancestors": self.distinct_ancestors})

    def __repr__(self) -> str:
        return f"Smoothed(method={self.method!r}, mean={describe(self.mean)}, paths={describe(self.paths)})"


def smooth(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    method: str = "auto",
    num_paths: int | None = None,
    lag: int | None = None,
    num_moves: int = 1,
    quantiles: Sequence[float] | None = None,
    **options: Unpack[FilterOptions],
) -> Any:
    """Estimate each hidden state from the observations after it as well as before.

    The target is p(x_1, ..., x_T | y_1, ..., y_T). Forward filtering, backward sampling (FFBS) draws
    x_T from the last particles, and then each earlier state from those of its time, with probabilities

        proportional to W_t^i p(x_t+1 | x_t^i).

    It does so by Metropolis steps, so the cost is linear in the number of particles.

    Args:
        key, model, params, data, num_particles: As in `particle_filter`.
        method: ``"backward"`` is FFBS, and needs ``log_transition`` and no sub-steps.
            ``"ancestral"`` is genealogy tracing: it follows the particles' parents, of which few
            reach far back. ``"fixed_lag"`` estimates p(x_t | y_1, ..., y_t+lag), and alone does not
            store every step's particles. ``"auto"`` is fixed-lag if ``lag`` is given, or else the first that
            the model allows. FFBS first tests that ``log_transition`` describes ``transition``. If it
            does not, ``"auto"`` warns and traces genealogies, as either does under ``jit``.
        num_paths: How many paths to return; ``num_particles`` by default. The moments use at
            least that default. Fixed-lag smoothing gives no paths.
        lag: How many later observations fixed-lag smoothing looks at.
        num_moves: FFBS's Metropolis steps for each state of a path. More help with narrow transitions.
        quantiles: Levels at which to give quantiles of the state, by any method.
        **options: A `Filter` as ``filter``, or any of its fields, except ``move``,
            ``rao_blackwellised`` and a ``kind`` that is not particlewise. There is no ``mesh``.

    Returns:
        A `Smoothed`: the state's moments by time, and the paths. For a panel, a `ByMember` of them.

    References:
        Godsill, Doucet and West (2004), Monte Carlo smoothing for nonlinear time series, Journal of
        the American Statistical Association 99.

        Bunch and Godsill (2013), Improved particle approximations to the joint smoothing
        distribution using Markov chain Monte Carlo, IEEE Transactions on Signal Processing 61.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> smoothed = pf.smooth(key, model, {"phi": 1.0}, [0.0, 5.0], 100_000, num_paths=3)
    >>> smoothed.paths.shape, round(float(smoothed.mean[0]))
    ((3, 2), 1)
    """
    key = as_key(key)
    problem = make_problem(model, data, num_particles, as_filter(smooth, options))
    params = problem.complete(params)
    chosen = _choose_method(problem, method, lag)
    problem, levels = settled(problem, params), as_levels(quantiles)
    if chosen == "fixed_lag":
        if num_paths is not None:
            raise ValueError("Fixed-lag smoothing gives moments and no paths: leave out `num_paths`.")
        program: Callable[..., tuple[Smoothed, _Checked]] = _fixed_lag
        sizes = [require_count(lag, "lag", least=0)]
    else:
        num_paths = require_count(num_particles if num_paths is None else num_paths, "num_paths")
        num_moves = require_count(num_moves, "num_moves") if chosen == "backward" else 0
        program, sizes = _paths, [num_paths, num_moves]
    if not isinstance(data, Panel):
        result, checked = program(key, problem, params, levels, *sizes)
        result, findings = _reviewed(problem, params, result, checked, method)
        outcome = RunOutcome(checked.sampled, result.status, result.failed_step, key)
        after_filter(problem, params, outcome, findings)
        return dataclasses.replace(result, _clock=clock_of(as_series(data)))
    results, all_checked = over_panel(program, key, problem, params, levels, sizes=tuple(sizes))

    def result_of(number: int, series: Series) -> Smoothed:
        paths = jax.tree.map(lambda leaf: leaf[:, :, : len(series)], results.paths)
        result = unpadded(dataclasses.replace(results, paths=paths), number, series, ["paths", "levels"])
        checked = rows(all_checked, number)
        result, findings = _reviewed(problem, of_unit(params, number), result, checked, method)
        outcome = RunOutcome(checked.sampled, result.status, result.failed_step)
        after_unit(key, problem, params, number, outcome, findings)
        return result

    return gather(data, result_of)


class _Checked(NamedTuple):
    """What a smoother's program keeps for the checks."""

    sampled: SampledStates
    density: DensityVerdict | None = None
    """The verdict on `log_transition`, before it was used."""
    bad_density: Array | bool = False
    """Whether it failed in use."""


def _reviewed(
    problem: Problem, params: PyTree, result: Smoothed, checked: _Checked, asked: str
) -> tuple[Smoothed, list[Finding]]:
    """The result under the name of the method that really ran, and the findings that only a smoother has."""
    if is_traced(result):
        return result, []
    if checked.bad_density:
        message = (
            f"At step {result.failed_step}, `log_transition` returned NaN or +inf, or -inf for a step that "
            "`transition` had made. A singular Gaussian has no density; method='ancestral' and 'fixed_lag' "
            f"need none.\n  parameters: {printed(params)}"
        )
        return result, [Finding("running", "problem", message)]
    if result.status:
        return result, []
    findings = []
    if checked.density is not None and (fault := in_words(checked.density)):
        if asked == "backward":
            return result, [Finding("running", "problem", f"{fault} {_INSTEAD}")]
        # A backward pass that could not trust the density has kept every parent: that is genealogy tracing.
        result = dataclasses.replace(result, method="ancestral")
        message = f"{fault} So the smoother used method='ancestral', which needs no density."
        findings.append(Finding("transition", "problem", message))
    enough = min(_DEPLETED, problem.settings.num_particles / _DEPLETED)
    depleted = np.asarray(result.distinct_ancestors) < enough
    if depleted.any():
        remedy = {"backward": "more `num_moves`", "ancestral": "method='backward' or 'fixed_lag'"}
        message = (
            f"At {depleted.sum()} of {len(depleted)} steps the smoother rests on fewer than {_DEPLETED} "
            "particles, so its variances are too small. Use more particles, or "
            f"{remedy.get(result.method, 'a shorter lag')}."
        )
        findings.append(Finding("depletion", "problem", message))
    return result, findings


def backward_obstacle(problem: Problem) -> str | None:
    """Why the density of a transition between two observations is not to be had, if it is not."""
    if not isinstance(problem.model, Model) or problem.model.log_transition is None:
        return "needs the model's `log_transition`, which it lacks"
    assert problem.timeline is not None
    if has_sub_steps(problem.model, problem.timeline):
        return "needs the density of a whole interval, and `log_transition` is that of one sub-step"
    return None


def _choose_method(problem: Problem, method: str, lag: int | None) -> str:
    require_choice(method, "method", _METHODS)
    ffbs.require_true_parents(problem.filter, "pf.smooth")
    obstacle = backward_obstacle(problem)
    if method == "auto":
        method = "fixed_lag" if lag is not None else "ancestral" if obstacle else "backward"
    if (method == "fixed_lag") != (lag is not None):
        raise ValueError("method='fixed_lag' needs a `lag`, and the other methods take none.")
    if method == "backward" and obstacle:
        raise ModelError(f"Backward sampling {obstacle}. {_INSTEAD}")
    return method


@tuned_jit("lag")
def _fixed_lag(
    key: Array, problem: Problem, params: PyTree, levels: PyTree, lag: int
) -> tuple[Smoothed, _Checked]:
    lagging = FixedLag(min(lag, problem.length - 1), levels)
    last, ring, saved, sampled = follow_and_sample(root_seed(key), problem, params, lagging)
    return _result(last, None, lagging.finish(last, ring, saved), levels, "fixed_lag"), _Checked(sampled)


@tuned_jit("num_paths", "num_moves")
@full_precision
def _paths(
    key: Array, problem: Problem, params: PyTree, levels: PyTree, num_paths: int, num_moves: int
) -> tuple[Smoothed, _Checked]:
    """FFBS, or without moves genealogy tracing."""
    root = root_seed(key)
    size = problem.settings.num_particles
    check_problem(problem, params)
    require_memory(problem, params, 2 * problem.length, "use method='fixed_lag'")
    observer = Forgetful(ffbs.generation)
    last, _, generations, sampled = follow_and_sample(root, problem, params, observer, _COMPARED)
    verdict = reparent = None
    if num_moves:
        verdict = across_states(problem.case(params), sampled)
        reparent = ffbs.metropolis_backward(problem.bootstrap, params, num_moves, ~verdict.fails)
    count = max(num_paths, size)
    traced = ffbs.trace_back(seed_for(root, Purpose.SMOOTH), generations, last, count, reparent)
    # The step from t0 leads to no state of a path.
    invalid = traced.invalid.at[0].set(False) & (last.status == Status.OK)
    last = last._replace(
        status=jnp.where(invalid.any(), jnp.int32(Status.INVALID), last.status),
        failed_step=jnp.where(invalid.any(), invalid.argmax().astype(jnp.int32), last.failed_step),
    )
    paths = assemble(jax.tree.map(lambda leaf: jnp.swapaxes(leaf[:, :num_paths], 0, 1), traced.states))
    distinct = lax.map(lambda positions: ffbs.count_distinct(positions, size), traced.positions)
    summary = lax.map(
        lambda step: summarise(step[0], jnp.ones(count), levels, step[1]), (traced.states, distinct)
    )
    method = "backward" if num_moves else "ancestral"
    checked = _Checked(sampled, verdict, invalid.any())
    return _result(last, paths, summary, levels, method), checked


def _result(last: FilterState, paths: PyTree, summary: Summary, levels: PyTree, method: str) -> Smoothed:
    *estimates, distinct = summary
    mean, variance, bands = jax.tree.map(
        lambda leaf: jnp.where(last.status == Status.OK, leaf, jnp.nan), estimates
    )
    outcome = last.log_likelihood.value, last.status, last.failed_step
    return Smoothed(paths, mean, variance, distinct, *outcome, method, bands, levels)
