"""The answers of small trials that depend on the values of their arguments, which JAX does not remember."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.records import PyTree, is_key, structure

_MAX_ANSWERS = 64
_answers: dict[Hashable, Any] = {}


def remembered(name: Hashable, arguments: PyTree, trial: Callable[[], Any]) -> Any:
    """The answer of a trial, which is made once for a name and equal arguments. None is not kept."""
    fingerprints = tuple(map(_fingerprint, jax.tree.leaves(arguments)))
    question = name, structure(arguments), jnp.result_type(float), fingerprints
    if (answer := _answers.get(question)) is None:
        if len(_answers) >= _MAX_ANSWERS:
            _answers.clear()
        answer = _answers[question] = trial()
    return answer


def _fingerprint(leaf: Array) -> Hashable:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.shape, array.dtype, hash(array.tobytes())
