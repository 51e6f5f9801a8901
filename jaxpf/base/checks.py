"""Checks of a caller's arguments, and of what the caller's functions return."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError, option
from jaxpf.base.records import PyTree, is_traced, structure


def call_traced(name: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function of the user's on traced values, and name it if it cannot take them."""
    try:
        return function(*arguments)
    # JAX's errors of tracing are of these two kinds, as are NumPy's errors on meeting a tracer.
    except (TypeError, IndexError) as error:
        cause = str(error).partition("\n")[0]
        subject = name if " " in name else f"`{name}`"
        raise ModelError(
            f"{subject} cannot be traced, and failed with {type(error).__name__}: {cause}\nWrite it with "
            "jax.numpy, jax.scipy and jax.random, and with jnp.where in place of `if`."
        ) from error


def layout(tree: PyTree) -> PyTree:
    """The shapes and dtypes of a pytree's leaves."""
    types = jax.tree.map(jax.typeof, tree)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), types)


def has_same_shapes(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees differ at most in their dtypes and values."""
    shapes = [[jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)]
    return structure(first) == structure(second) and shapes[0] == shapes[1]


def require_same_state(before: PyTree, after: PyTree, function: str) -> None:
    """Refuse a function that changes the state's structure, shapes or dtypes."""
    given, returned = layout((before, after))
    if structure(given) != structure(returned):
        raise ModelError(
            f"`{function}` changed the structure of the state: it was given {describe(given)} "
            f"({type(before).__name__}) and returned {describe(returned)} ({type(after).__name__})."
        )
    for (path, old), new in zip(jax.tree.leaves_with_path(given), jax.tree.leaves(returned), strict=True):
        if old != new:
            raise ModelError(
                f"`{function}` changed the {'shape' if old.shape != new.shape else 'dtype'} of "
                f"state{jax.tree_util.keystr(path)} from {describe(old)} to {describe(new)}. "
                f"Make `initial` and `{function}` return the same."
            )


def require_scalar(value: PyTree, function: str) -> None:
    """Refuse a log density that is not one number."""
    if not jax.tree_util.all_leaves([value]) or jnp.shape(value) != ():
        raise ModelError(f"`{function}` must return a scalar, but returned {describe(layout(value))}.")


def require_share(value: Any, name: str) -> Any:
    """``value`` as a float strictly between 0 and 1, unless it is traced."""
    if isinstance(value, jax.core.Tracer):
        return value
    if not 0 < value < 1:
        raise ValueError(f"{option(name)} must be between 0 and 1, not {value}.")
    return float(value)


def require_count(value: Any, name: str, least: int = 1) -> int:
    """``value`` as an int. Whole floats such as ``1e6`` are accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"`{name}` sets array shapes, so under jit it must be a static argument.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{option(name)} must be a whole number, not {value!r}.") from None
    if count < least:
        raise ValueError(f"{option(name)} must be at least {least}, not {count}.")
    return count


def require_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a value of an option that is none of its choices."""
    if value not in choices:
        raise ValueError(f"{option(name)} must be one of {list(choices)}, not {value!r}.")


def require_concrete(caller: str, *arguments: PyTree, remedy: str = "") -> None:
    """Refuse traced arguments, for a public function that does some of its work on the host."""
    if is_traced(arguments):
        fault = f"pf.{caller} steers its run from Python, so it cannot run under jit, vmap or grad."
        raise TypeError(f"{fault} {remedy}".rstrip())
