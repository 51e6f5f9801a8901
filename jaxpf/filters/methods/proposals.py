"""A user's own proposal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxpf.base.records import PyTree
from jaxpf.statespace.model import Context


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
        for first, second in (("sample", "log_density"), ("sample_initial", "log_initial")):
            functions = [getattr(self, first), getattr(self, second)]
            if not all(map(callable, functions)) and functions != [None, None]:
                raise TypeError(
                    f"A proposal's `{first}` and `{second}` must both be functions, or both None."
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

        Returns:
            A `Proposal` that ignores the previous state.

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
