"""How a result shows in a notebook."""

import html
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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
