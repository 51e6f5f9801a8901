"""How a program is compiled: with exact matrix products, and either to run fast or to compile quickly.

Each of the ``jit`` decorators here keeps its programs in the cache of `jaxpf.base.programs`.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpf.base.programs import jitted_for

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Together they compile about six times sooner on a CPU. XLA dropped the second in jaxlib 0.11.1.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11, 1):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


def exact_products() -> AbstractContextManager[None]:
    """A block for tracing a user's code, in which matrix products get all of float32's digits.

    An accelerator's default keeps three or fewer. A precision that the user has chosen is respected,
    whether for one product or with ``jax.default_matmul_precision``.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a whole function under `exact_products`."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with exact_products():
            return function(*arguments, **options)

    return call


def allowing_nan(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A function whose results mark the unknown with NaN, at which ``jax_debug_nans`` should not stop."""

    @functools.wraps(function)
    def allowed(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.debug_nans(False):
            return function(*arguments, **options)

    return allowed


class Jitted(Generic[_Arguments, _Result]):
    """``jax.jit`` whose programs are freed with their model.

    It may have options for the compiler. As a part of another program, it has none.
    """

    def __init__(
        self, function: Callable[_Arguments, _Result], options: Callable[[], dict[str, Any]], *static: str
    ) -> None:
        self._function, self._static = function, static
        self._names = list(inspect.signature(function).parameters)
        self._options = functools.cache(lambda: tuple(options().items()))
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        return self.jitted_for(*arguments, **keywords)(*arguments, **keywords)

    def jitted_for(self, *arguments: Any, **keywords: Any) -> Any:
        """The jitted function that a call would use. A caller in a hurry may keep it."""
        options = self._options() if get_opaque_trace_state() == _no_trace() else ()
        given = dict(zip(self._names, arguments, strict=False)) | keywords
        static = {name: given.get(name) for name in self._static}
        return jitted_for(self._function, (arguments, keywords), static, options)

    def trace(self, *arguments: Any) -> jax.stages.Traced:
        """Trace the function, unless that has been done for such arguments."""
        return self.jitted_for(*arguments).trace(*arguments)

    def eval_shape(self, *arguments: Any) -> Any:
        """The shapes and types of the result."""
        return self.jitted_for(*arguments).eval_shape(*arguments)

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        """Lower the function as a program of its own."""
        return self.trace(*arguments).lower()


def model_jit(*static: str) -> Callable[[Callable[_Arguments, _Result]], Jitted[_Arguments, _Result]]:
    """``jax.jit`` for a program whose arguments hold a user's code, with these static arguments."""
    return lambda function: Jitted(function, dict, *static)


def tuned_jit(*static: str) -> Callable[[Callable[_Arguments, _Result]], Jitted[_Arguments, _Result]]:
    """`model_jit` for a program that works on many particles."""
    return lambda function: Jitted(function, _widest_vectors, *static)


def unoptimised_jit(*static: str) -> Callable[[Callable[_Arguments, _Result]], Jitted[_Arguments, _Result]]:
    """`model_jit` for a program that runs so briefly that compiling it is the cost."""
    return lambda function: Jitted(full_precision(function), _UNOPTIMISED.copy, *static)


@functools.cache
def _no_trace() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def _widest_vectors() -> dict[str, Any]:
    """512 bits, on Intel from Ice Lake and AMD from Zen 4. Earlier processors slow their clock for them."""
    found = np.show_config(mode="dicts")["SIMD Extensions"]
    is_wide = "AVX512_ICL" in (*found.get("baseline", ()), *found.get("found", ()))
    return {"xla_cpu_prefer_vector_width": 512} if is_wide and jax.default_backend() == "cpu" else {}
