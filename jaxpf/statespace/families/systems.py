"""What the families share: an object whose methods are a model's functions, and its coefficients.

An exact algorithm finds the object again behind the model, and so needs no second description.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.records import PyTree
from jaxpf.statespace.model import FUNCTIONS, MAIN_FUNCTIONS, Context, Model

# An array, or a function of (params, ctx) that returns one.
Coefficient: TypeAlias = ArrayLike | Callable[..., ArrayLike]

_Kind = TypeVar("_Kind")
_COEFFICIENTS = ("_mean", "_covariance", "_matrix", "_offset", "_probabilities")


class Requirement(NamedTuple):
    """A quantity, and whether it is as it must be."""

    value: Array
    is_broken: Array


@runtime_checkable
class HasRequirements(Protocol):
    """A family's system that can say what is wrong with its own coefficients."""

    def requirements(self, role: str, x: PyTree, params: PyTree, ctx: Context) -> dict[str, Requirement]:
        """The requirements of the "initial", "transition" or "observation" part, by their wording."""


def coefficients_among(arguments: Mapping[str, Any]) -> dict[str, Coefficient]:
    """The arguments of a family that are coefficients, as their names show."""
    given = {name: value for name, value in arguments.items() if name.endswith(_COEFFICIENTS)}
    # Copied, since a compiled program would not see a later change to the caller's array.
    return given | {name: np.array(value) for name, value in given.items() if isinstance(value, np.ndarray)}


def read_coefficient(value: Coefficient, params: PyTree, ctx: Context) -> Array:
    """A coefficient's value at one step."""
    return jnp.asarray(value(params, ctx) if callable(value) else value, float)


def model_of(system: object, /, **fields: Any) -> Model:
    """The model whose functions are the system's methods of the same names."""
    return Model(**{name: getattr(system, name) for name in FUNCTIONS if hasattr(system, name)}, **fields)


def system_behind(model: Model, kind: type[_Kind]) -> _Kind | None:
    """The inverse of `model_of`; None if the system is of another kind, or a main function was replaced."""
    system = getattr(model.transition, "__self__", None)
    kept = (getattr(model, name) == getattr(system, name) for name in MAIN_FUNCTIONS if hasattr(kind, name))
    return system if isinstance(system, kind) and all(kept) and not model.accumulators else None
