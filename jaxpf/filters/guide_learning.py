"""Learning a look-ahead: pilot filters, the choice of depth, and the points at which to resample."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.capacity import host_bytes, one_blas_thread, require_room
from jaxpf.base.checks import require_concrete
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import allowing_nan, tuned_jit
from jaxpf.base.records import PyTree, entries_of, record, rows, with_entries
from jaxpf.engine.feynman_kac import Move
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.costs import Dimensions, dimensions_of, price_of
from jaxpf.filters.methods.guide_fitting import Pilot, fit_guide, flat_guide, thinned
from jaxpf.filters.methods.look_ahead import Guide, InStages
from jaxpf.filters.options import Filter, settings_of
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.panels.each import by_parameter, of_unit
from jaxpf.tracing.keys import Purpose, Seed, as_key, child_seed, root_seed, seed_for

ROUNDS = 3
_LEARNER = Filter(ess_threshold=1.0, on_invalid="drop", quasi_random=False)
_MIN_PARTICLES, _PARTICLES_AN_ENTRY = 512, 16
_MAX_STAGES = 12
# What later observations count for, at each remove. A linear model of the dynamics is less true further on.
_FAR, _NEAR = 0.9, 0.0
_TRIAL_RUNS = 8


def learn_lookahead(key: Array, model: Model, params: PyTree, data: PyTree) -> Guide:
    """Learn how well each state will explain the coming data, for a filter with a less noisy likelihood.

    The model needs only its simulator and ``log_observation``. Three pilot filters, each guided by what
    the last has shown, give regressions of each state on the one before and of each observation's log
    density on the state. Together these approximate p(y_t, ..., y_T | x). A filter that is given the result
    resamples by it, within the intervals between observations too if the model has ``max_dt``.

    Trial runs decide how far to look ahead. If looking ahead adds noise, as it may where the state's law
    has several modes, the guide looks at one observation or at none.

    Whatever was learnt, the likelihood is unbiased and the filtered moments are those of the filtering law.
    Those moments can be noisier than the bootstrap filter's, as the particles favour the smoothing law.

    Args:
        key, model, data: As in `particle_filter`. The guide belongs to these data.
        params: Where to learn. The guide is valid at any others, and good within a few standard errors.

    Returns:
        A `Guide`, to pass as ``lookahead``. It is a pytree, so one compiled program serves every guide of its
        shape. Learning itself cannot run under ``jit``.

    References:
        Park and Ionides (2020), Inference on high-dimensional implicit dynamic models using a guided
        intermediate resampling filter, Statistics and Computing 30.

        Lin, Chen and Liu (2013), Lookahead strategies for sequential Monte Carlo, Statistical Science 28.

    >>> import jax, jaxpf as pf
    >>> key, model, params, ys = jax.random.key(0), pf.models.ar1(), {"phi": 0.9}, [1.0, 3.0, 4.0]
    >>> guide = pf.learn_lookahead(key, model, params, ys)
    >>> value = pf.log_likelihood(key, model, params, ys, 10_000, lookahead=guide)
    >>> bool(abs(value - pf.exact.kalman_filter(model, params, ys).log_likelihood) < 0.2)
    True
    """
    problem = make_problem(require_model(model), data, _MIN_PARTICLES, _LEARNER)
    require_concrete("learn_lookahead", key, problem, params, remedy="Learn the guide outside, and pass it.")
    return learn_guide(root_seed(as_key(key)), problem, problem.complete(by_parameter(params)), judges=True)


def learn_guide(root: Seed, problem: Problem, params: PyTree, stages: int = 0, judges: bool = False) -> Guide:
    """A guide with so many stages, or with the best number. If it ``judges``, trial runs choose its depth."""
    dimensions = dimensions_of(problem, params)
    finest, count = _finest_stages(problem), max(_MIN_PARTICLES, _PARTICLES_AN_ENTRY * dimensions.size)
    needed = 16 * problem.length * finest * dimensions.size * (count + 8 * dimensions.size)
    require_room(needed, host_bytes(), "Learning a look-ahead", "Use a shorter series or a smaller state.")
    problem = problem.replace(filter=_LEARNER, settings=settings_of(_LEARNER, count), varied=()).batched(None)
    units = [(problem, params)]
    if problem.panel:
        units = [(problem.unit(number), of_unit(params, number)) for number in range(len(problem.panel))]
    flat = flat_guide(problem.length, finest, dimensions.size)
    with one_blas_thread():
        found = [
            _learn(seed_for(root, Purpose.LEARN, number), own.silenced(), jax.device_put(at), flat, judges)
            for number, (own, at) in enumerate(units)
        ]
    guides, sizes = zip(*found, strict=True)
    stages = stages or _best_stages(np.concatenate(sizes) / count, dimensions)
    guides = tuple(thinned(guide, finest // stages) for guide in guides)
    if problem.panel is None:
        return jax.device_put(guides[0])
    stacked = jax.tree.map(lambda *own: np.stack(own), *guides)
    return jax.device_put(dataclasses.replace(stacked, units=problem.panel.names))


def judged_variances(*runs: np.ndarray) -> list[float]:
    """The variance of each filter's log-likelihoods, allowing for what a few runs do not show.

    A log-likelihood is low by half its variance. So a filter whose mean is clearly below another's has at
    least twice that variance, even if its runs agree, as they do when all have lost the state.
    """
    finite = [each for each in runs if np.isfinite(each).all()]
    level = max((each.mean() - 2 * each.std() / len(each) ** 0.5 for each in finite), default=0)

    def judged(values: np.ndarray) -> float:
        variance = values.var(ddof=1)
        return max(variance, 2 * (level - values.mean() - 2 * (variance / len(values)) ** 0.5))

    return [float(judged(each)) if np.isfinite(each).all() else np.inf for each in runs]


class _Run(NamedTuple):
    log_likelihood: Array
    sizes: Array
    """The effective sample size before each stage, with axes (observation, stage)."""
    pilot: Pilot


def _learn(
    seed: Seed, problem: Problem, params: PyTree, flat: Guide, judges: bool
) -> tuple[Guide, np.ndarray]:
    """The guide of one series, and the effective sizes of a filter that it leads."""
    run = functools.partial(allowing_nan(_run_pilot), seed, jax.device_put(problem), params)

    def refit(guide: Guide, number: int, discount: float) -> Guide:
        return fit_guide(jax.device_get(run(guide, number).pilot), discount)

    def trial(guide: Guide) -> np.ndarray:
        return np.array([run(guide, ROUNDS + number).log_likelihood for number in range(_TRIAL_RUNS)], float)

    guide = flat
    for number in range(ROUNDS):
        guide = refit(guide, number, _FAR)
    if judges and np.argmin(judged_variances(*(runs := [trial(guide), trial(flat)]))):
        near = refit(flat, 0, _NEAR)
        guide = [guide, flat, near][np.argmin(judged_variances(*runs, trial(near)))]
    return guide, np.asarray(run(guide, ROUNDS).sizes)


def _finest_stages(problem: Problem) -> int:
    """One for each step, as far as that divides an interval evenly and is not too many."""
    timeline = problem.bootstrap.timeline
    steps = max(round(float(np.mean(timeline.num_steps))), 1)
    even = max(count for count in range(1, _MAX_STAGES + 1) if steps % count == 0)
    return even if timeline.regular and 3 * even >= min(steps, _MAX_STAGES) else min(steps, _MAX_STAGES)


def _best_stages(shares: np.ndarray, dimensions: Dimensions) -> int:
    """The number of stages with the least variance times time, from each stage's effective share.

    A resampling adds 1 / share - 1 to the variance, and the shares of stages that are joined multiply.
    The guide's own errors inflate that product, since they cancel between the stages. So it is taken halfway.
    """
    finest = shares.shape[1]
    # A stage's weights are seen before the next. Padding has none.
    ratios = 1 / np.append(np.where(shares > 0, shares, 1).ravel()[1:], np.float64(1))

    def loss(count: int) -> float:
        joined = ratios.reshape(-1, finest // count)
        added = np.sqrt((joined.prod(axis=1) - 1).clip(0) * (joined - 1).sum(axis=1).clip(0))
        variance = np.minimum(added, _MIN_PARTICLES).sum() + len(shares) / 100
        return variance * price_of(dimensions, stages=count)

    return min((count for count in range(1, finest + 1) if finest % count == 0), key=loss)


@record
class _Noting(InStages):
    """The filter that notes the states before and after each stage."""

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: PyTree) -> Move:
        move = super().move(seed, particles, params, inputs)
        both = self.at_start(particles, *inputs), move.particles
        return move._replace(notes=[assemble(map_without_keys(entries_of, x)) for x in both])


@tuned_jit()
def _run_pilot(root: Seed, problem: Problem, params: PyTree, guide: Guide, number: int) -> _Run:
    problem.checked(params)
    plain = problem.bootstrap
    model = _Noting(plain.model, plain.timeline, plain.fill_values, None, None, None, guide)
    observer = Forgetful(lambda _, __, info: (*info.notes, info.log_potentials))
    seed = child_seed(root, jnp.asarray(number))
    last, _, saved = follow(seed, model, problem.inputs, params, problem.settings, observer, problem.stop)
    sizes, (before, after), log_densities = saved
    is_read = _entries_read(problem, params, last.particles, after[:, -1])
    return _Run(last.log_likelihood.value, sizes, Pilot(before, after, log_densities, is_read))


def _entries_read(problem: Problem, params: PyTree, particles: PyTree, entries: Array) -> Array:
    """Which entries of the state change the density of some observation, when they are changed alone."""
    like, size = assemble(rows(particles, 0)), entries.shape[-1]

    def at_observation(index: Array) -> Array:
        density, own = problem.case(params).density_at(index, particles), entries[index, 0]
        others = jnp.where(own == 0, 1, own / 2)
        changed = jnp.where(jnp.eye(size + 1, size, dtype=bool), others[None], own[None])
        values = jax.vmap(lambda row: density(with_entries(like, row)))(changed)
        return (values[:-1] != values[-1]) & ~jnp.isnan(values[-1])

    return lax.map(at_observation, jnp.arange(problem.length)).any(axis=0)
