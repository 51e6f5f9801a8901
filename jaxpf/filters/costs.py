"""A model of what each filter costs, read from the traces of a model's functions.

Prices are for one particle and one observation, in nanoseconds on a CPU's core. Only their ratios are used,
and nothing is ever timed, so that a key always leads to the same choices.

For work that is too short to pay for a trial, the same traces also settle ``quasi_random="auto"``.
"""

import jax
import numpy as np

from jaxpf.base.columns import one_particle
from jaxpf.base.compiling import model_jit
from jaxpf.base.records import PyTree, is_traced, record, static
from jaxpf.engine.hardware import hardware
from jaxpf.engine.resampling.ordering import MAX_CELL_ENTRIES, state_entries
from jaxpf.engine.vectorise import count_quasi_draws
from jaxpf.filters.methods.look_ahead import Guide
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import against_quasi_random, settings_of
from jaxpf.filters.problem import Problem, check_problem, one_particle_of
from jaxpf.tracing.keys import root_seed
from jaxpf.tracing.prices import price_of_function

# The price of a step for which `Hardware.compilation` is given.
_USUAL_STEP = 20.0
# The price of a probe of the synthetic likelihood, which may sort or regress.
_PROBE = 30.0
_MIN_PARTICLES = 16
# Beyond these, the gains that were measured did not pay for a sort.
_MAX_ENTRIES, _MAX_DRAWS = 4, 16


@record
class Dimensions:
    """The sizes that set a filter's cost."""

    size: int = static()
    """The numbers in a state."""
    entries: int = static()
    """The entries that a quasi-random filter would order by."""
    draws: int = static()
    """The draws of one transition that it can serve."""
    only: bool = static()
    """Whether there are no others."""
    transition: float = static()
    density: float = static()
    steps: float = static(default=1.0)
    """The transitions in an average interval."""


def dimensions_of(problem: Problem, params: PyTree) -> Dimensions:
    """The dimensions of a series, or of a panel's longest unit, whose model has been checked.

    Nothing is compiled.
    """
    problem, params = problem.typical(params)
    found = _traced_dimensions.eval_shape(problem.plain, params)
    if (timeline := problem.timeline) is None:
        return found
    steps = timeline.max_steps if is_traced(timeline) else max(float(np.mean(timeline.num_steps)), 1e-9)
    return Dimensions(**vars(found) | {"steps": steps})


def price_of(
    dimensions: Dimensions, stages: int = 0, proposal: object = None, is_quasi: bool = False
) -> float:
    """The price of a filter with a guide of so many stages, a proposal, and quasi-random draws."""
    size, model = dimensions.size, dimensions.transition + dimensions.density
    price = 2.5 + 0.3 * size + dimensions.steps * dimensions.transition + dimensions.density
    price += stages * (4 + size + 0.1 * size * min(size, 8))
    # A Gaussian proposal differentiates the model twice along each draw, and factorises the result.
    expansion = (4 + dimensions.draws) * (model + size) / 8 + 0.01 * dimensions.draws**3
    if isinstance(proposal, Twisting):
        price += 10 + 2 * expansion
    elif proposal is not None:
        price += expansion * (7 if proposal == "linearised" else 0.5)
    if is_quasi:
        is_sorted = dimensions.entries > MAX_CELL_ENTRIES or hardware().is_wide
        price += max(stages, 1) * (18 if is_sorted else 9) + 0.5 * dimensions.steps * dimensions.draws
    return price


def _filter_price(problem: Problem, dimensions: Dimensions) -> float:
    """`price_of` a problem's own filter."""
    guide, proposal = problem.filter.lookahead, problem.filter.proposal
    stages = guide.num_stages if isinstance(guide, Guide) else 0
    probing = _PROBE * len(getattr(problem.filter.kind, "probes", ()))
    return probing + price_of(dimensions, stages, proposal, problem.settings.quasi_random)


def effort_of(problem: Problem, params: PyTree, count: float, together: int = 1) -> float:
    """The time of one log-likelihood with so many particles, in compilations.

    A step's fixed cost is that of a small filter. Filters that run side by side share it.
    """
    device, dimensions = hardware(problem.batch_shards), dimensions_of(problem, params)
    is_shared = device.is_wide or (device.shares_steps(count) and not problem.settings.quasi_random)
    charged = count + device.small_filter / (together if is_shared else 1)
    price = problem.num_steps / dimensions.steps * _filter_price(problem, dimensions)
    return charged * price / (_USUAL_STEP * device.compilation)


@model_jit()
def _traced_dimensions(problem: Problem, params: PyTree) -> Dimensions:
    model, key = problem.particle_model, jax.random.key(0)
    particles = model.start(root_seed(key), params, 1).particles
    functions = one_particle_of(problem)

    def transition(key: jax.Array, x: PyTree) -> PyTree:
        return functions.transition(key, x, params)

    x = one_particle(particles)
    size, entries = (len(state_entries(each)) for each in (particles, model.order_by(particles)))
    draws, only = count_quasi_draws(transition, particles)
    prices = (
        price_of_function(transition, key, x),
        price_of_function(lambda x: functions.log_potential(x, params), x),
    )
    return Dimensions(size, entries, draws, only, *prices)


def settled(problem: Problem, params: PyTree, answer: bool | None = None) -> Problem:
    """The problem with ``"auto"`` decided: by a given answer, or where the filter nearly always gains."""
    if problem.filter.quasi_random != "auto" or against_quasi_random(problem.filter):
        return problem
    if answer is None:
        check_problem(problem, params)
        found = dimensions_of(problem, params)
        is_small = found.only and max(found.entries, found.steps * found.draws) <= 2
        has_enough = problem.settings.num_particles >= _MIN_PARTICLES**found.entries
        answer = may_gain(problem, found) and is_small and has_enough
    return with_quasi_random(problem) if answer else problem


def may_gain(problem: Problem, dimensions: Dimensions) -> bool:
    """Whether the quasi-random filter is allowed, and worth a trial."""
    is_open = problem.filter.quasi_random == "auto" and not against_quasi_random(problem.filter)
    is_small = 0 < dimensions.steps * dimensions.draws <= _MAX_DRAWS and dimensions.entries <= _MAX_ENTRIES
    settings = problem.settings
    return is_open and is_small and settings.num_particles >= _MIN_PARTICLES and settings.shards.count == 1


def with_quasi_random(problem: Problem) -> Problem:
    """The same filter, with quasi-random draws."""
    count = problem.settings.num_particles
    return problem.replace(settings=settings_of(problem.filter.replace(quasi_random=True), count))
