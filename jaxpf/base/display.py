"""How arrays, pytrees and results are shown: in a message, in a ``repr`` and in a notebook."""

import dataclasses
import html
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LONGEST_PRINTED_ARRAY = 4


def describe(value: Any, longest: int = _LONGEST_PRINTED_ARRAY) -> str:
    """Write a pytree on one line: small arrays by value, large ones by type and shape."""
    if dataclasses.is_dataclass(value):
        return repr(value)
    if isinstance(value, dict):
        items = (f"{name!r}: {describe(item, longest)}" for name, item in value.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(describe(item, longest) for item in value) + ")"
    if isinstance(value, float):
        return f"{value:.7g}"
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return repr(value)
    readable = isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(
        value, jax.core.Tracer
    )
    if not readable or value.size > longest or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    if value.ndim == 0:
        # The most negative integer stands for NaN, as in R.
        is_nan = value.dtype.kind == "i" and value.item() == np.iinfo(value.dtype).min
        return "nan" if is_nan else describe(value.item())
    return "[" + ", ".join(describe(row, longest) for row in np.asarray(value)) + "]"


def record_repr(self: Any) -> str:
    """The ``repr`` of a record: its public fields that are not None, each as `describe` writes it."""
    values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
    shown = (f"{name}={describe(value)}" for name, value in values if value is not None and name[0] != "_")
    return f"{type(self).__name__}({', '.join(shown)})"


def html_table(result: Any, table: Any = None, /, **facts: Any) -> str | None:
    """A result's table, under what a table has no place for: its log-likelihood, say, or its verdict.

    Those are its public fields that hold one value, and any other ``facts``. None leaves it to the ``repr``.
    """
    try:
        table = result.to_dataframe() if table is None else table
    except (TypeError, ValueError):
        # A batch of results from `vmap` has no one table.
        return None
    texts = {name: _text(value) for name, value in (vars(result) | facts).items()}
    lines = (f"{name}: {text}" for name, text in texts.items() if text and not name.startswith("_"))
    heading = "<br>".join([f"<strong>{type(result).__name__}</strong>", *map(html.escape, lines)])
    return f"<p>{heading}</p>{table._repr_html_() or table.to_html()}"


def _text(value: Any) -> str:
    """A value in words, which are empty if it is too large for one line."""
    if isinstance(value, jax.Array | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item() if jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool else None
    if isinstance(value, tuple) and all(isinstance(each, str) for each in value):
        return " ".join(value)
    if isinstance(value, float):
        return f"{value:.7g}"
    return str(value) if isinstance(value, int | str) else ""
