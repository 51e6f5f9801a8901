"""The names by which we recognise things in a traced program.

JAX promises none of them: not the primitives, their parameters, nor the private functions that
it jits. After a renaming, a match would quietly stop matching. So all are kept here, where
tests/tracing/test_primitives.py holds each against a real trace.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal


def unknown_jax(finding: str) -> RuntimeError:
    """The error for a JAX whose traced programs are not as jaxpf expects."""
    return RuntimeError(
        f"jaxpf cannot read the programs of JAX {jax.__version__}: {finding}. Install a supported JAX, "
        "or set JAXPF_VMAP=plain in the environment. Models then run under plain jax.vmap, which is slower, "
        "and only the methods that analyse a model's code still need these names."
    )


class _Parameters(dict[str, Any]):
    """An equation's parameters. A `KeyError` would pass for the model's own."""

    def __missing__(self, name: str) -> None:
        raise unknown_jax(f"an operation has no parameter {name!r}, but {sorted(self)}")


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Jitted functions. The first three samplers are those of `jaxpf.random`. JAX inlines its binomial
# sampler, so that has no name to match.
COUNT_SAMPLERS = _names("_draw_binomial _draw_poisson _share _poisson")
BINOMIAL_SAMPLER = "_draw_binomial"
POISSON_SAMPLERS = _names("_draw_poisson _poisson")
GAMMA_SAMPLER = "_gamma"
SAMPLERS = COUNT_SAMPLERS | {GAMMA_SAMPLER}
NORMAL_SAMPLER = "_normal"
# It draws -1 for an invalid rate.
STOCK_POISSON = "_poisson"
WHERE = "_where"
# Functions x f(y) with their own derivative, which is NaN where x is 0 and y has this value.
LOG_PRODUCTS = {"xlogy": 0.0, "xlog1py": -1.0}

# Primitives.
BITCAST = "bitcast_convert_type"
CAST = "convert_element_type"
COND = "cond"
CUMSUM = "cumsum"
CUSTOM_VJP = "custom_vjp_call"
DOT = "dot_general"
ERF_INV = "erf_inv"
JIT = "jit"
RANDOM_BITS = "random_bits"
RANDOM_FOLD_IN = "random_fold_in"
RANDOM_GAMMA = "random_gamma"
RANDOM_SPLIT = "random_split"
RANDOM_UNWRAP = "random_unwrap"
SCAN = "scan"
SELECT = "select_n"
SIGN = "sign"
# `jax.ad_checkpoint.checkpoint_name` makes it, and it compiles to nothing.
TAG = "name"
WHILE = "while"

ARG_EXTREMES = _names("argmax argmin")
# These only run their body. `jax.checkpoint` makes the second.
PLAIN_CALLS = _names("jit remat2")
CALLS = PLAIN_CALLS | _names("custom_jvp_call")
COMPARISONS = _names("lt le gt ge le_to lt_to")
CUSTOM_DERIVATIVES = _names("custom_jvp_call custom_vjp_call custom_vmap_call")
# These take entries of their first operand, at places that the others give.
INDEXINGS = _names("dynamic_slice gather")
PRINTS = _names("debug_callback debug_print")
PRODUCTS = _names("mul dot_general")
ROUNDINGS = _names("round floor ceil")
TRANSCENDENTAL = _names("cos erf erf_inv erfc exp expm1 lgamma log log1p logistic pow sin tan tanh")
# The position of the divisor among the two operands.
QUOTIENTS = {"div": 1, "triangular_solve": 0}
ELEMENTWISE = _names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e bitcast_convert_type cbrt
    ceil clamp clz convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge
    gt igamma igammac integer_pow is_finite jaxpf_elementwise jaxpf_materialise le lgamma log log1p logistic
    lt max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
""")
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# These only move entries. Given the parameters and operands, NumPy lists those of the results, in order.
REARRANGEMENTS: dict[str, Any] = {
    "broadcast_in_dim": lambda p, x: np.broadcast_to(
        np.expand_dims(x, [axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"]]),
        p["shape"],
    ),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "reshape": lambda p, x: x if p["dimensions"] is None else x.transpose(p["dimensions"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": lambda p, x: x[
        *map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim), ...
    ],
    "split": lambda p, x: np.concatenate(np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]), axis=None),
    "squeeze": lambda p, x: x,
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: np.moveaxis(x, p["axis"], 0),
}
_SUMS = frozenset(REARRANGEMENTS) | _names("""
    add convert_element_type cumsum dynamic_slice dynamic_update_slice gather neg pad reduce_sum scatter
    scatter-add select_n sub
""")
LINEAR = _SUMS | _names("add_any copy")
# These make counts of counts.
ADDING = _SUMS | _names("floor max min round")

_PARAMETERS = {
    **dict.fromkeys(REDUCTIONS, ("axes",)),
    COND: ("branches",),
    CUMSUM: ("axis", "reverse"),
    DOT: ("dimension_numbers",),
    RANDOM_BITS: ("bit_width",),
    RANDOM_GAMMA: ("log_space",),
    SCAN: ("length", "reverse", "unroll"),
    TAG: ("name",),
    WHILE: ("cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"),
}


def parameters(equation: JaxprEqn) -> list[Any]:
    """The parameters of an equation that we read, in the order of the table above."""
    return [_Parameters(equation.params)[name] for name in _PARAMETERS[equation.primitive.name]]


def rearranged(equation: JaxprEqn, *operands: np.ndarray) -> np.ndarray:
    """The entries of the results of one of the `REARRANGEMENTS`, in order."""
    return REARRANGEMENTS[equation.primitive.name](_Parameters(equation.params), *operands)


def jitted_name(equation: JaxprEqn) -> str | None:
    """The name of the jitted function that an equation calls, if it calls one."""
    return equation.params.get("name") if equation.primitive.name == JIT else None


def body_of(equation: JaxprEqn) -> ClosedJaxpr:
    """The program that a call or a scan runs."""
    (body,) = (value for value in equation.params.values() if isinstance(value, Jaxpr | ClosedJaxpr))
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def depends_on_platform(equation: JaxprEqn) -> bool:
    """Whether an equation is the choice that ``lax.platform_dependent`` makes."""
    return equation.params.get("branches_platforms") is not None


def pole_of(equation: JaxprEqn) -> float | None:
    """The value of y at which the logarithm is infinite, if an equation is one of the `LOG_PRODUCTS`."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    return LOG_PRODUCTS.get(body_of(equation).jaxpr.debug_info.func_name)


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after them are carried."""
    if "ft_in" in equation.params:  # JAX 0.12
        constants, carried, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carried)
    given = _Parameters(equation.params)
    return given["num_consts"], given["num_carry"]


def fixed_power(equation: JaxprEqn) -> float | None:
    """The power to which an equation raises its first operand, if it is one written in the program."""
    if equation.primitive.name == "pow" and isinstance(equation.invars[1], Literal):
        return float(equation.invars[1].val)
    return {"square": 2, "integer_pow": equation.params.get("y")}.get(equation.primitive.name)
