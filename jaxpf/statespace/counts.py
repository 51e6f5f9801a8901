"""What to tell of counts that float32, an integer or rounding has spoilt."""

import jax
import numpy as np

from jaxpf.base.errors import DataWarning, warn
from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.invalid import MAX_FLOAT32_COUNT, with_nan

# What float32 leaves of a share times a population.
_ARITHMETIC = 1e-6


def limit_advice(*states: PyTree) -> str:
    """A line for an error message, if a limit on counts may be why these states failed."""
    leaves = jax.tree.leaves(states)
    if any(leaf.dtype == np.float32 and (np.abs(leaf) > MAX_FLOAT32_COUNT / 2).any() for leaf in leaves):
        return (
            "\nfloat32 holds counts exactly only below 16,777,216, and larger ones are made NaN. Keep them "
            "as integers, as pf.compartment_model does, or turn on jax_enable_x64."
        )
    if any(with_nan(leaf) is not leaf for leaf in leaves):
        return "\nAn integer stands for NaN here: a rate or size was invalid, or a count too big."
    return ""


def rounding_message(subject: str, size: PyTree, tolerance: float) -> str | None:
    """What to say if rounding a compartment's initial size changes it by more than this share."""
    if is_traced(size) or (values := np.ravel(size)).dtype.kind != "f":
        return None
    values = values[np.isfinite(values) & (values > 0)]
    changed = values[np.abs(values - np.round(values)) > tolerance * values + _ARITHMETIC]
    if not changed.size:
        return None
    return (
        f"The compartment {subject} {changed[0]:.7g}, which is rounded to {np.round(changed[0]):.0f}: "
        "kind='binomial' counts individuals. Give a whole number, or use kind='diffusion' or 'skeleton'."
    )


def warn_if_fractional(subject: str, size: PyTree, tolerance: float = _ARITHMETIC) -> None:
    """Warn of the `rounding_message`, if there is one."""
    if message := rounding_message(subject, size, tolerance):
        warn(message, DataWarning)
