"""How a program is compiled: with exact matrix products, or in haste if it runs only briefly."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxpf.base.records import is_traced

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Together they compile about six times sooner on a CPU.
_HASTE: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that traces a user's code. Its matrix products get all of float32's digits.

    An accelerator's default keeps three or fewer. A precision that the user has chosen is respected,
    whether for one product or with ``jax.default_matmul_precision``.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*arguments, **options)

    return call


def hasty_jit(*static: str) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """``jax.jit`` with these static arguments. Inside another program, it is a part of that."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @functools.cache
        def jitted(is_nested: bool) -> Callable[..., _Result]:
            return jax.jit(
                full_precision(function),
                static_argnames=static,
                compiler_options=None if is_nested else _options(),
            )

        @functools.wraps(function)
        def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            return jitted(is_traced(arguments))(*arguments, **options)

        return call

    return decorate


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: _HASTE[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: _HASTE[name] for name in filter(is_known, _HASTE)}
