"""Ways to stop XLA's CPU compiler from fusing across a value.

That compiler recomputes cheap operations inside every consumer. A per-block value is then
worked out again for each particle of the block, and one gather stops the whole loop that it
lands in from being vectorised: together, a factor of four in a filter's speed. Recomputed
copies may also round differently, where the engine needs every reader to see one number.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.base.records import is_key

_Tree = TypeVar("_Tree")

_LONGEST_UNSHARED_SUM = 2**14
_ROW_LENGTHS = range(4096, 255, -1)


def materialise(tree: _Tree) -> _Tree:
    """The identity. On CPU, each array is computed once and stored before it is used."""
    return jax.tree.map(lambda leaf: _materialise_p.bind(jnp.asarray(leaf)), tree)


def particle_sum(values: Array, axis: int = 0) -> Array:
    """The sum over the particles' axis, rounded alike on any number of cores.

    The compiler shares a long sum between its threads, so this one is cut into rows of a fixed length.
    """
    size = values.shape[axis]
    if size <= _LONGEST_UNSHARED_SUM:
        return values.sum(axis=axis)
    # A length that divides evenly spares a padded copy.
    length = next((length for length in _ROW_LENGTHS if size % length == 0), _ROW_LENGTHS[0])
    padded = jnp.pad(values, [(0, -size % length * (other == axis)) for other in range(values.ndim)])
    cut = padded.reshape(*values.shape[:axis], -(-size // length), length, *values.shape[axis + 1 :])
    return particle_sum(materialise(cut.sum(axis=axis + 1)), axis)


def _cpu_barrier(value: Array) -> Array:
    if is_key(value):
        return value
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(value)
    # Older compilers drop barriers before they fuse, but keep a loop that one has hidden.
    return lax.while_loop(lambda _: lax.optimization_barrier(False), lax.optimization_barrier, value)


def _batch(values: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, Any]:
    return _materialise_p.bind(values[0]), axes[0]


_materialise_p = Primitive("jaxpf_materialise")
_materialise_p.def_impl(lambda value: value)
_materialise_p.def_abstract_eval(lambda value: value)
ad.deflinear2(_materialise_p, lambda cotangent, _: [_materialise_p.bind(cotangent)])
batching.primitive_batchers[_materialise_p] = _batch
mlir.register_lowering(_materialise_p, lambda _, value: [value])
mlir.register_lowering(_materialise_p, mlir.lower_fun(_cpu_barrier, multiple_results=False), platform="cpu")
