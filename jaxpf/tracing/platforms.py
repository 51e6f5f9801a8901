"""The two programs: one for a CPU, and one for an accelerator.

The choice is made when a program is lowered, so one that is exported gets its target's form. With
``JAXPF_PROGRAM=accelerator`` in the environment a CPU takes the accelerator's too, in order to test it.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import DTypeLike

from jaxpf.base.records import PyTree, rows
from jaxpf.tracing.jaxprs import hoisted

Form: TypeAlias = Callable[..., PyTree]


def imitates_accelerator() -> bool:
    """Whether the environment asks for the accelerator's program on a CPU."""
    asked = os.environ.get("JAXPF_PROGRAM", "")
    if asked not in ("", "accelerator"):
        raise ValueError(f"JAXPF_PROGRAM must be 'accelerator' or empty, not {asked!r}.")
    return bool(asked)


def is_cpu() -> bool:
    """Whether the CPU's program runs, for the choices that the host makes, such as the size of a batch."""
    return jax.default_backend() == "cpu" and not imitates_accelerator()


def by_platform(*operands: PyTree, cpu: Form, accelerator: Form, **others: Form) -> PyTree:
    """One of some functions of the operands, whose results are alike. A ``tpu`` may have its own."""
    if imitates_accelerator():
        return accelerator(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator, **others)


def branch(flag: Array, if_true: Form, if_false: Form) -> PyTree:
    """``lax.cond`` on a CPU. An accelerator computes both sides, which then fuse with the code around them.

    That suits a side that is cheap or nearly always taken. A conditional makes no GPU wait for the host,
    but it does cost a pass over what goes in and comes out.
    """
    # Each side is traced once, for both programs.
    (first, second), constants = zip(hoisted(if_true), hoisted(if_false), strict=True)
    sides = jax.jit(lambda own: first(own[0])), jax.jit(lambda own: second(own[1]))

    def choose(flag: Array, constants: PyTree) -> PyTree:
        return lax.cond(flag, *sides, constants)

    def select(flag: Array, constants: PyTree) -> PyTree:
        # Unlike `where`, a mapped cond keeps the other side's NaN out of a derivative.
        return rows(jax.vmap(choose, (0, None))(flag[None], constants), 0)

    return by_platform(jnp.asarray(flag), constants, cpu=choose, accelerator=select)


def over_whole_batch(*operands: Array, cpu: Form, accelerator: Form) -> Array:
    """An elementwise function, which under ``vmap`` is given the whole batch.

    It can then skip work that no particle needs, where ``vmap`` would run both branches of a ``cond``.
    The operands have one rank and broadcast. The result has the last one's dtype, and no derivative.
    """
    forms = {"cpu": cpu, "accelerator": accelerator}
    return _elementwise_p.bind(*lax.stop_gradient(operands), **forms, dtypes=(operands[-1].dtype,))[0]


def along_rows(
    *operands: Array, cpu: Form, accelerator: Form, dtypes: Sequence[DTypeLike], length: int | None = None
) -> list[Array]:
    """`over_whole_batch` for a function of the last axis.

    It may use 64-bit integers, and on a CPU 64-bit floats. It has a result for each of ``dtypes``, whose rows
    have the given length, or else the operands'.
    """
    forms = {"cpu": cpu, "accelerator": accelerator}
    types = tuple(jnp.dtype(dtype) for dtype in dtypes)
    return _rowwise_p.bind(*lax.stop_gradient(operands), **forms, dtypes=types, length=length)


def _primitive(name: str, is_rowwise: bool) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True

    def results(
        *operands: Any, dtypes: Sequence[DTypeLike], length: int | None = None, **_: Form
    ) -> list[Any]:
        shape = jnp.broadcast_shapes(*(operand.shape for operand in operands))
        shape = shape if length is None else (*shape[:-1], length)
        return [jax.core.ShapedArray(shape, dtype) for dtype in dtypes]

    def batch(
        operands: Sequence[Array], axes: Sequence[Any], **options: Any
    ) -> tuple[list[Array], list[int]]:
        place = 0 if is_rowwise else next(axis for axis in axes if axis is not None)
        aligned = (
            jnp.expand_dims(operand, place) if axis is None else jnp.moveaxis(operand, axis, place)
            for operand, axis in zip(operands, axes, strict=True)
        )
        return primitive.bind(*aligned, **options), [place] * len(options["dtypes"])

    def precision() -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(True) if is_rowwise else contextlib.nullcontext()

    def call(on_cpu: bool, *operands: Array, **options: Any) -> list[Array]:
        with precision():
            return jax.tree.leaves(options["cpu" if on_cpu else "accelerator"](*operands))

    def lower(is_for_cpu: bool, *arguments: Any, **options: Any) -> Any:
        form = functools.partial(call, is_for_cpu and not imitates_accelerator())
        with precision():
            return mlir.lower_fun(form)(*arguments, **options)

    primitive.def_impl(lambda *operands, **options: call(is_cpu(), *operands, **options))
    primitive.def_abstract_eval(results)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, functools.partial(lower, False))
    mlir.register_lowering(primitive, functools.partial(lower, True), platform="cpu")
    return primitive


_elementwise_p = _primitive("jaxpf_elementwise", is_rowwise=False)
_rowwise_p = _primitive("jaxpf_rowwise", is_rowwise=True)
