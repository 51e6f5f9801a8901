"""Compartments of whole individuals that are asked to start at a fraction, and so are rounded."""

import warnings
from collections.abc import Mapping

import jax
import numpy as np

from jaxpf.base.errors import DataWarning
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, is_traced
from jaxpf.statespace.model import Model

# What float32 leaves of a share times a population.
_ARITHMETIC = 1e-6
# A parameter may come from a fit, which gives no whole numbers.
_HARMLESS = 0.01


def check_fixed_sizes(sizes: Mapping[str, object]) -> None:
    """Warn of those that are given as numbers."""
    for name, size in sizes.items():
        if not (callable(size) or isinstance(size, str)):
            _check(f"{name!r} starts at", size, _ARITHMETIC)


def check_named_sizes(model: Model, params: PyTree) -> None:
    """Warn of those that are parameters, whose values a compiled program cannot see."""
    system = getattr(model.initial, "__self__", None)
    for name, parameter in getattr(system, "rounded_parameters", {}).items():
        if parameter in named(params):
            for size in jax.tree.leaves(named(params)[parameter]):
                _check(f"{name!r} starts at {parameter!r} =", size, _HARMLESS)


def _check(subject: str, size: PyTree, tolerance: float) -> None:
    if is_traced(size) or (values := np.ravel(size)).dtype.kind != "f":
        return
    values = values[np.isfinite(values) & (values > 0)]
    changed = values[np.abs(values - np.round(values)) > tolerance * values + _ARITHMETIC]
    if changed.size:
        warnings.warn(
            f"The compartment {subject} {changed[0]:.7g}, which is rounded to {np.round(changed[0]):.0f}: "
            "kind='binomial' counts individuals. Give a whole number, or use kind='diffusion' or 'skeleton'.",
            DataWarning,
            stacklevel=4,
        )
