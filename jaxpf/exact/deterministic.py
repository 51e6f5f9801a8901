"""The likelihood of a model whose state makes no draw. It has one path, so nothing needs filtering."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.columns import assemble
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, record, rows, static
from jaxpf.checks.failures import recursion_findings
from jaxpf.checks.findings import Case
from jaxpf.engine.invalid import invalid_particles
from jaxpf.exact.solving import Recursion, assimilate_all, solve
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.series import Series
from jaxpf.statespace.dynamics import advance, draw_initial
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.observations import fill_values, log_densities
from jaxpf.tracing.jaxprs import depends_on_argument
from jaxpf.tracing.keys import root_seed
from jaxpf.tracing.loops import checkpointed_scan


@record
class Trajectory:
    """A deterministic model's path, and its likelihood. Time is the first axis.

    Attributes:
        log_likelihood: The log-likelihood of the series.
        conditional_log_likelihoods: The log-likelihood of each observation.
        states: The state at each observation.
    """

    log_likelihood: Array
    conditional_log_likelihoods: Array
    states: PyTree
    _clock: Clock | None = static(default=None)

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the states, and each observation's log-likelihood, by time."""
        terms = {"conditional_log_likelihood": self.conditional_log_likelihoods}
        return frames.by_time(self._clock, frames.entries(self.states, "state") | terms)


def trajectory(model: Model, params: PyTree, data: PyTree) -> Trajectory:
    """Follow a deterministic model, and add up its observations' log densities.

    `pf.exact.mle` maximises that, which is trajectory matching. It composes with ``jit``, ``vmap`` and
    ``grad``.

    Args:
        model: A model whose ``initial`` and ``transition`` make no draw, such as a `compartment_model`'s
            skeleton.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value.

    Returns:
        A `Trajectory`; for a panel, a `ByMember` of them.

    >>> import jaxpf as pf
    >>> decay = pf.Model(
    ...     initial=lambda key, params, ctx: 8.0,
    ...     transition=lambda key, x, params, ctx: x * params["kept"],
    ...     log_observation=lambda y, x, params, ctx: -((y - x) ** 2),
    ... )
    >>> float(pf.exact.trajectory(decay, {"kept": 0.5}, [4.0, 3.0]).log_likelihood)
    -1.0
    """
    return solve(Recursion(_follow), _review, require_model(model), params, data)


def is_deterministic(model: Model, params: PyTree, ctx: Context) -> bool:
    """Whether the state is free of the keys that it is given."""
    params = jax.tree.map(jnp.asarray, params)

    def first_two(key: Array) -> PyTree:
        x = model.initial(key, params, ctx)
        return x, model.transition(key, x, params, ctx)

    return not depends_on_argument(first_two, jax.random.key(0))


def _follow(case: Case) -> tuple[Trajectory, PyTree]:
    model, params, timeline, values = case
    if not is_deterministic(model, params, timeline.start):
        raise ModelError(
            "pf.exact.trajectory needs a model whose `initial` and `transition` make no draw, such as a "
            "compartment model of kind='skeleton'. pf.particle_filter takes any."
        )
    seed, fill_value = root_seed(jax.random.key(0)), fill_values(values)

    def assimilate(x: PyTree, y: PyTree, ctx: Context) -> PyTree:
        x = advance(seed, model, params, timeline, ctx.index, x)
        terms = jnp.where(invalid_particles(x), jnp.nan, log_densities(model, y, fill_value, x, params, ctx))
        term = jnp.where(timeline.stop is None or ctx.index < timeline.stop, terms[0], 0)
        return x, term, rows(assemble(x), 0)

    first = draw_initial(seed, model, params, timeline, 1)
    return Trajectory(*assimilate_all(assimilate, first, case, checkpointed_scan)), rows(assemble(first), 0)


def _review(case: Case, given: PyTree, series: Series, result: Trajectory, initial: PyTree) -> PyTree:
    def state_before(step: int) -> PyTree:
        return rows(result.states, step - 1) if step else initial

    return recursion_findings(case, result.conditional_log_likelihoods, state_before), None
