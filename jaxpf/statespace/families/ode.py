"""A compartment model's differential equation under an adaptive solver of Diffrax (Kidger 2021)."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.engine.weights import CompensatedSum
from jaxpf.statespace.families.flows import Amounts, Flow, net_changes, speeds
from jaxpf.statespace.families.systems import Requirement
from jaxpf.statespace.integrators import failing_with, later_by
from jaxpf.statespace.model import Context
from jaxpf.tracing.loops import in_forward_mode

# In units of the rounding error: the finest tolerance that can be met.
_FINEST = 8
# An amount below this share of them all is solved only to that size.
_NEGLIGIBLE = 1e-12
# An amount that changes by less than this share in a step is solved for its change, which rounding spares.
_SLOW = 0.01
_CAUSES = (
    "kind='ode' gives NaN if a rate is invalid, if its solver runs out of steps, or if it needs float64."
)


@dataclasses.dataclass(frozen=True)
class ODE:
    """An adaptive solver, as the ``kind`` of `compartment_model`. ``kind="ode"`` takes the defaults.

    It solves the skeleton's equation, with no noise and no drift, choosing its own steps within each step of
    the model. ``ctx.t`` moves with the solver, and covariates are held for at most ``max_dt``. It has
    derivatives in both modes. It needs Diffrax: ``pip install "jaxpf[ode]"``.

    Attributes:
        stiff: Whether to allow for stiff equations, by the Rosenbrock method RODAS (Hairer and Wanner 1996).
            Otherwise it is Diffrax's explicit ``Tsit5``, which is faster with many compartments.
        tolerance: The relative error of each amount in one of the solver's steps. By default it is 1e-5 in
            float32, and 1e-8 in float64.
        max_steps: The most solver steps in one step of the model. More are an error, or under ``jit`` NaN.

    >>> ODE(tolerance=1e-4)
    ODE(stiff=True, tolerance=0.0001, max_steps=4096)
    """

    stiff: bool = True
    tolerance: float | None = None
    max_steps: int = 4096

    def __post_init__(self) -> None:
        if importlib.util.find_spec("diffrax") is None:
            raise ImportError("kind='ode' needs Diffrax: pip install diffrax. kind='skeleton' does not.")
        if not (self.tolerance is None or 0 < self.tolerance < 1):
            raise ValueError(f"`tolerance` is a relative error, between 0 and 1, not {self.tolerance}.")
        object.__setattr__(self, "max_steps", require_count(self.max_steps, "max_steps"))


def solve_step(
    kind: ODE,
    flows: Sequence[Flow],
    rates: Callable[[Amounts, Context], list[Array]],
    x: Amounts,
    ctx: Context,
) -> tuple[Amounts, Amounts, dict[str, Requirement]]:
    """Two parts that add up to the amounts after a step, the second NaN if that failed; and its limits."""
    # Imported here because Diffrax is optional.
    import diffrax

    from jaxpf.statespace.families.rosenbrock import Rodas

    start, unravel = ravel_pytree(x)
    is_single, epsilon = start.dtype == jnp.float32, jnp.finfo(start.dtype).eps
    tolerance = kind.tolerance or (1e-5 if is_single else 1e-8)
    too_coarse = "It needs float64: turn on jax_enable_x64" if is_single else "Even float64 is too coarse"
    if tolerance < _FINEST * epsilon:
        raise ModelError(f"The solver cannot meet a `tolerance` of {tolerance:g}. {too_coarse}.")

    def moves(share: PyTree, flat: Array) -> list[Array]:
        amounts = unravel(flat)
        own = list(map(_with_finite_slope, rates(amounts, later_by(ctx, share * ctx.dt))))
        return speeds(flows, own, amounts)

    def slope(share: PyTree, flat: Array) -> Array:
        return ctx.dt * ravel_pytree(net_changes(flows, moves(share, flat), x, _exact_sum))[0]

    held, first = lax.stop_gradient((start, slope(0.0, start)))
    origin = jnp.where(jnp.abs(first) < _SLOW * held, held, 0)
    # So the tolerance means the same whether the model counts people or shares.
    whole = jnp.abs(jnp.where(held.any(), held, first)).sum()
    size: PyTree = origin + _NEGLIGIBLE * jnp.where(whole > 0, whole, 1)

    def solve() -> PyTree:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda share, rest, _: slope(share, origin + rest)),
            Rodas() if kind.stiff else diffrax.Tsit5(),
            t0=jnp.zeros(()),
            # A start that is NaN would use up all the steps.
            t1=jnp.where(jnp.isfinite(first).all(), 1.0, 0.0),
            dt0=jnp.ones(()),
            y0=start - origin,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance * size, norm=_largest),
            adjoint=diffrax.ForwardMode(),
            max_steps=kind.max_steps,
            throw=False,
        )
        return solution.ys[-1], solution.ts[-1]

    rest, reached = in_forward_mode(solve)
    # Once the rounding of the flows in a step outweighs all that there is, no estimate of the error holds.
    turnover = ctx.dt * _largest(ravel_pytree(moves(reached, origin + rest))[0]) / _largest(origin + rest)
    too_stiff = (
        f"kind='ode' cannot resolve so stiff a model. {too_coarse}. A flow in one step, over the largest "
        f"amount, must be at most {1 / epsilon:.2g}"
    )
    too_long = (
        f"The solver of kind='ode' ran out of its {kind.max_steps:,} steps. Lower `max_dt`, raise "
        f"pf.ODE(max_steps), {'turn on jax_enable_x64, ' * is_single}or look for a rate that explodes or "
        "turns negative. The share of a step that it solves must be 1"
    )
    limits = {
        too_stiff: Requirement(turnover, turnover * epsilon > 1),
        too_long: Requirement(reached, reached != 1),
    }
    has_failed = failing_with(limits[too_stiff].is_broken | limits[too_long].is_broken, _CAUSES)
    return unravel(origin), unravel(jnp.where(has_failed, jnp.nan, rest)), limits


def _largest(values: Array) -> Array:
    return jnp.abs(values).max()


def _exact_sum(terms: list[Array]) -> Array:
    """A sum in which fast flows that cancel do not round a slow one away. The first term is zero."""
    return functools.reduce(CompensatedSum.add, terms[1:], CompensatedSum(terms[0], terms[0])).value


@jax.custom_jvp
def _with_finite_slope(rate: Array) -> Array:
    """A power below 1 of an empty compartment has an infinite slope, which would spoil the Jacobian."""
    return rate


_with_finite_slope.defjvps(lambda slope, *_: jnp.nan_to_num(slope, posinf=0, neginf=0))
