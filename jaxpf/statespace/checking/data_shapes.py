"""Data of another shape than the model's observation, which broadcasting lets through.

Several series in a list are the usual case: each is read as one step with many components. Repeated
measurements of one state look the same and are right, so this is a warning.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpf.base.checks import layout
from jaxpf.base.errors import DataWarning
from jaxpf.base.records import PyTree, describe
from jaxpf.series.values import SEVERAL_SERIES
from jaxpf.statespace.model import Context, Model
from jaxpf.tracing.jaxprs import largest_intermediate

# So few values are no series, and may well be repeated measurements.
_FEW_VALUES = 4


def check_data_shape(model: Model, params: PyTree, ctx: Context, y: PyTree, length: int | None) -> None:
    """Warn unless ``y``, one of so many observations, is like the model's own."""
    key = jax.random.key(0)
    sample = model.sample_observation

    def density(y: PyTree) -> PyTree:
        return model.log_observation(y, model.initial(key, params, ctx), params, ctx)

    if sample is None:
        is_doubtful = length is not None and _looks_transposed(density, y, length)
        doubt = "nothing in the model has that shape"
    else:
        drawn = _shapes_or_none(lambda: sample(key, model.initial(key, params, ctx), params, ctx))
        is_doubtful = _is_broadcast(density, y, length, drawn)
        doubt = f"`sample_observation` returns {describe(drawn)}"
    if is_doubtful:
        count = "" if length is None else f"{length:,} "
        warnings.warn(
            f"The data are read as {count}observations of {describe(layout(y))}, but {doubt}. Time is the "
            f"first axis, and a list holds rows. {SEVERAL_SERIES} If each row is meant as one observation, "
            "give the model a `sample_observation` of that shape.",
            DataWarning,
            stacklevel=2,
        )


def _is_broadcast(density: Callable[[PyTree], PyTree], y: PyTree, length: int | None, drawn: PyTree) -> bool:
    """Whether the data have more values than a draw, or the density stretches them to fit one."""
    # The data may hold more than is simulated, such as a number of trials.
    given = dict(jax.tree.leaves_with_path(y))
    pairs = [(given[path], leaf) for path, leaf in jax.tree.leaves_with_path(drawn) if path in given]
    unlike = [(real, draw) for real, draw in pairs if real.shape != draw.shape]
    if not unlike:
        return False
    if surplus := [real.size for real, draw in unlike if real.size > draw.size]:
        return length is None or max(length, *surplus) > _FEW_VALUES
    own_bytes = max(leaf.size for leaf in given.values()) * jnp.result_type(float).itemsize
    return largest_intermediate(density, y) > own_bytes


def _looks_transposed(density: Callable[[PyTree], PyTree], y: PyTree, length: int) -> bool:
    """Whether there are more values at a time than times, for a density that would take any number."""

    def is_wide(leaf: jax.Array) -> bool:
        return leaf.ndim > 0 and len(leaf) > max(length, _FEW_VALUES)

    def widened(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        shape = (len(leaf) + 1, *leaf.shape[1:]) if is_wide(leaf) else leaf.shape
        return jax.ShapeDtypeStruct(shape, leaf.dtype)

    if not any(map(is_wide, jax.tree.leaves(y))):
        return False
    return _shapes_or_none(density, jax.tree.map(widened, y)) is not None


def _shapes_or_none(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The run makes no such call, so a failure is no fault of the model's."""
    try:
        return jax.eval_shape(function, *arguments)
    except Exception:
        return None
