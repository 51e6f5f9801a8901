"""Exact event times for a compartment model, by the direct method of Gillespie (1977)."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree
from jaxpf.engine.invalid import mark_invalid
from jaxpf.statespace.families.flows import Amounts, Flow, net_changes, speeds
from jaxpf.statespace.families.systems import Requirement
from jaxpf.statespace.integrators import failing_with
from jaxpf.tracing.loops import without_derivative

_NO_GRADIENT = (
    "kind='gillespie' has no gradient for what its rates depend on. kind='binomial' has one, and the default "
    "search of pf.mle needs none."
)


@dataclasses.dataclass(frozen=True)
class Gillespie:
    """Exact event times, as the ``kind`` of `compartment_model`. ``kind="gillespie"`` takes the default.

    The time to the next event is exponential, with the sum of all the flows as its rate, and the event is one
    individual's move along a flow that is chosen in proportion. Rates follow the state from event to event.
    Their time, covariates, noise and drifting parameters are held for a step, which is at most ``max_dt``.
    The cost is in proportion to the events, and there is no gradient.

    Attributes:
        max_events: The most events in one step. More are an error, or under ``jit`` an invalid state.

    References:
        Gillespie (1977). Exact stochastic simulation of coupled chemical reactions. Journal of Physical
            Chemistry 81.

    >>> Gillespie(max_events=1e6)
    Gillespie(max_events=1000000)
    """

    max_events: int = 100_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_events", require_count(self.max_events, "max_events"))


def run_events(
    kind: Gillespie,
    key: Array,
    flows: Sequence[Flow],
    rates: Callable[..., list[Array]],
    x: Amounts,
    dt: Array,
) -> tuple[Amounts, Amounts, dict[str, Requirement]]:
    """The amounts after a step, invalid unless it was finished; those where it stopped; and its limit."""

    def take_event(carry: tuple[Amounts, Array, Array]) -> tuple[Amounts, Array, Array]:
        x, left, count = carry
        hazards, ends, total = speeds(flows, rates(x), x), [], jnp.zeros(())
        for hazard in hazards:
            ends.append(total + (jnp.cumsum(hazard).reshape(hazard.shape) if hazard.ndim else hazard))
            total = ends[-1].ravel()[-1]
        # Counts have a derivative of zero, which would pass for the likelihood's.
        total = without_derivative(total, _NO_GRADIENT)
        when, which = jax.random.uniform(jax.random.fold_in(key, count), (2,))
        left -= jnp.where(total == 0, jnp.inf, -jnp.log1p(-when) / total)
        left = jnp.where((total >= 0) & (total < jnp.inf), left, jnp.nan)
        # Counting the flows that lie below the draw picks just one, however their sums were rounded.
        chosen: PyTree = sum(jnp.sum(end <= which * total, dtype=int) for end in ends)
        moves = []
        for hazard in hazards:
            is_chosen = np.arange(hazard.size).reshape(hazard.shape) == chosen
            moves.append((is_chosen & (hazard > 0) & (left > 0)).astype(int))
            chosen -= hazard.size
        return jax.tree.map(jnp.add, x, net_changes(flows, moves, x)), left, count + 1

    start = x, jnp.asarray(dt, float), jnp.uint32(0)
    last, left, count = lax.while_loop(lambda c: (c[1] > 0) & (c[2] <= kind.max_events), take_event, start)
    rule = (
        "Use kind='binomial', a lower `max_dt` or a larger pf.Gillespie(max_events): with kind='gillespie', "
        f"the number of events in a step must be at most {kind.max_events:,}"
    )
    has_failed = failing_with(~(left <= 0), f"{rule}, and no rate may turn negative or infinite.")
    # An overflow shows as a negative count.
    moved = {name: mark_invalid(has_failed | (amount < 0), amount) for name, amount in last.items()}
    pace = jnp.round(count.astype(float) * dt / (dt - left))
    return moved, last, {rule: Requirement(pace, left > 0)}
