"""A user's own proposal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.checks import require_same_state
from jaxpf.base.records import PyTree, length_of
from jaxpf.engine.dead_particles import map_log_density
from jaxpf.engine.invalid import as_log_density
from jaxpf.engine.keys import Seed
from jaxpf.engine.vectorise import map_particles
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.model import Context, Model


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Proposal:
    """A way to draw the next state that sees the observation, written for one particle.

    A particle that it takes from x to x' is weighted by p(x' | x) p(y | x') / q(x' | x, y), where q is
    its density. That makes the guided filter.

    It must be able to reach every state that the model can, and needs the model's
    ``log_transition``. With ``max_dt``, it makes the last sub-step of each interval.

    Attributes:
        sample: ``(key, x, y, params, ctx) -> x_next``.
        log_density: ``(x_next, x, y, params, ctx) -> scalar``, constants included.
        sample_initial: ``(key, y, params, ctx) -> x`` at ``t0``, given the first observation.
        log_initial: ``(x, y, params, ctx) -> scalar``, its density. The model needs one too.
        allow_missing: Whether these functions cope with NaN in ``y``. If not, the model's own
            transition is used for a partly missing observation, as for a wholly missing one.

    References:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for Bayesian
        filtering, Statistics and Computing 10.

    >>> import jax, jaxpf as pf
    >>> def law(x, y, params):
    ...     return pf.random.Normal((params["phi"] * x + y) / 2, 0.5**0.5)
    >>> proposal = pf.Proposal(
    ...     sample=lambda key, x, y, params, ctx: law(x, y, params).sample(key),
    ...     log_density=lambda x_next, x, y, params, ctx: law(x, y, params).log_prob(x_next),
    ... )
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> round(float(pf.log_likelihood(key, model, {"phi": 0.6}, [1.0], 1, proposal=proposal)), 4)
    -1.5155
    """

    sample: Callable[[Array, PyTree, PyTree, PyTree, Context], PyTree] | None = None
    log_density: Callable[[PyTree, PyTree, PyTree, PyTree, Context], Array] | None = None
    sample_initial: Callable[[Array, PyTree, PyTree, Context], PyTree] | None = None
    log_initial: Callable[[PyTree, PyTree, PyTree, Context], Array] | None = None
    allow_missing: bool = False

    def __post_init__(self) -> None:
        for pair in (("sample", "log_density"), ("sample_initial", "log_initial")):
            functions = [getattr(self, name) for name in pair]
            if not all(map(callable, functions)) and functions != [None, None]:
                raise TypeError(
                    f"A proposal's `{'` and `'.join(pair)}` must both be functions, or both None."
                )
        if self.sample is None and self.sample_initial is None:
            raise TypeError("A proposal needs `sample` and `log_density`, or the two for the initial state.")

    @classmethod
    def independent(
        cls,
        sample: Callable[[Array, PyTree, PyTree, Context], PyTree],
        log_density: Callable[[PyTree, PyTree, PyTree, Context], Array],
        **others: Any,
    ) -> "Proposal":
        """A proposal from the observation alone: the same two functions, without the argument ``x``.

        Args:
            sample: ``(key, y, params, ctx) -> x_next``.
            log_density: ``(x_next, y, params, ctx) -> scalar``.
            **others: The remaining fields.

        >>> import jaxpf as pf
        >>> near_y = pf.Proposal.independent(
        ...     sample=lambda key, y, params, ctx: pf.random.Normal(y, 1).sample(key),
        ...     log_density=lambda x, y, params, ctx: pf.random.Normal(y, 1).log_prob(x),
        ... )
        """
        return cls(_WithoutState(sample), _WithoutState(log_density), **others)


@dataclasses.dataclass(frozen=True)
class _WithoutState:
    function: Callable[..., PyTree]

    def __call__(self, first: PyTree, x: PyTree, *others: PyTree) -> PyTree:
        return self.function(first, *others)


def propose_next(
    proposal: Any, last: LastStep, y: PyTree, params: PyTree, seed: Seed, before: PyTree
) -> tuple[PyTree, Array]:
    """The swarm's next states, and the log ratios of the transition to the proposal."""

    def sample(key: Array, x: PyTree) -> PyTree:
        x_next = proposal.sample(key, x, y, params, last.ctx)
        require_same_state(x, x_next, "proposal.sample")
        return x_next

    def log_ratio(pair: tuple[PyTree, PyTree]) -> Array:
        proposed = as_log_density(proposal.log_density(*pair, y, params, last.ctx), "proposal.log_density")
        return _log_ratio(last.log_density(*pair), proposed)

    after = map_particles(sample, seed, length_of(before), before)
    return after, map_log_density(log_ratio, (after, before))


def propose_initial(
    proposal: Any, model: Model, y: PyTree, params: PyTree, ctx: Context, key: Array
) -> tuple[PyTree, Array]:
    """One particle's initial state, and the log ratio of the initial law to the proposal."""
    assert model.log_initial is not None
    x = proposal.sample_initial(key, y, params, ctx)
    require_same_state(model.initial(key, params, ctx), x, "proposal.sample_initial")
    wanted = as_log_density(model.log_initial(x, params, ctx), "log_initial")
    proposed = as_log_density(proposal.log_initial(x, y, params, ctx), "proposal.log_initial")
    return x, _log_ratio(wanted, proposed)


def _log_ratio(wanted: Array, proposed: Array) -> Array:
    # An infinite density would pass for a weight of zero.
    return jnp.where(proposed == jnp.inf, jnp.nan, wanted - proposed)
