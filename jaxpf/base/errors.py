"""The errors that jaxpf raises, and the warnings that it gives.

Each error is a ``ValueError`` and each warning a ``RuntimeWarning``, with a class of its own so that
a caller can catch or filter it alone.

A message names an option with `option`, never in its own words. The same sentence then reads
``gaps='fill'`` in Python, and ``--gaps fill`` while a command is running.
"""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

# From an option's name and value to another interface's words for them, or None if it lacks the option.
Spelling: TypeAlias = Callable[[str, Any], str | None]

# A list and not a context variable, since the threads of a batch raise errors too.
_SPELLINGS: list[Spelling] = [lambda name, value: None]
_KEPT_CHARACTERS = 250


class ModelError(ValueError):
    """The model is malformed, does not fit its parameters or data, or returned NaN or +inf."""


class DataError(ValueError):
    """A file cannot be read, or could be read in two ways.

    The message names the option that settles it.
    """

    def __init__(self, message: str = "") -> None:
        # A file may have very many names, or long ones. The cause comes first, and the remedy last.
        if len(message) > 3 * _KEPT_CHARACTERS:
            message = f"{message[:_KEPT_CHARACTERS]} ... {message[-_KEPT_CHARACTERS:]}"
        super().__init__(message)


class CheckpointError(ValueError):
    """A checkpoint is damaged, too new, or was saved for something else."""


class ImpossibleObservationError(ValueError):
    """An online filter rejected an observation that has likelihood zero under every particle."""


class ZeroLikelihoodWarning(RuntimeWarning):
    """No particle could explain an observation, so the log-likelihood is ``-inf``."""


class ConvergenceWarning(RuntimeWarning):
    """A search, a chain or a sampler ended without evidence that it had converged."""


class DataWarning(RuntimeWarning):
    """The data may not mean what the model takes them to, or a line of their file was left out."""


class ModelWarning(RuntimeWarning):
    """A model's density, or a proposal's, does not describe its sampler."""


class PrecisionWarning(RuntimeWarning):
    """Rounding to float32 is too coarse for the state or the data: centre them, or turn on x64."""


class ApproximationWarning(RuntimeWarning):
    """A Gaussian, ensemble or block filter's approximation does not suit the model."""


class DepletionWarning(RuntimeWarning):
    """Some smoothed estimates rest on very few distinct particles, so their variances are too small."""


class PairingWarning(RuntimeWarning):
    """A forecast paired parameters with states that were filtered under others."""


class ProfileWarning(RuntimeWarning):
    """A profile's interval should not be taken at face value."""


class InterruptedWarning(RuntimeWarning):
    """A run was stopped with Ctrl-C, and returned what it had."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the line of the user's program that called jaxpf."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost = max(depth for depth, name in enumerate(modules) if name.partition(".")[0] == "jaxpf")
    warnings.warn(message, category, stacklevel=outermost + 2)


def option(name: str, value: Any = None, *, python: str | None = None) -> str:
    """Name an option in an error, a warning or a note, as its reader would type it.

    Args:
        name: The name of the argument in Python.
        value: The value to give it, if the message suggests one.
        python: Other words to use in Python, where the name and value alone would not do.

    >>> option("gaps"), option("gaps", "fill")
    ('`gaps`', "gaps='fill'")
    """
    return _SPELLINGS[-1](name, value) or python or (f"`{name}`" if value is None else f"{name}={value!r}")


@contextlib.contextmanager
def options_spelt(spelling: Spelling) -> Iterator[None]:
    """Have `option` use another interface's words, inside this block."""
    _SPELLINGS.append(spelling)
    try:
        yield
    finally:
        _SPELLINGS.pop()
