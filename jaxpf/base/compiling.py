"""How a program is compiled, and how long it is kept.

A program has exact matrix products, and is compiled either to run fast or to compile soon. It is kept while
its model is in use, and no longer.

JAX keeps a jitted function's programs, and the static parts of their arguments, as long as the function
lives. Each program holds hundreds of memory maps, and Linux ends a process that has 65,530. So every
program gets a jitted function of its own here, which can be dropped.

To tell when a model has been discarded, JAX must not hold the user's object. A model's pytree therefore
holds a `Handle`, with a copy of the model and a weak reference to the original.
"""

import collections
import copy
import dataclasses
import functools
import inspect
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

_Model = TypeVar("_Model")

# Whatever their models, the programs that were used longest ago go once there are more than this.
MAX_PROGRAMS = 160
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Together they compile about six times sooner on a CPU. XLA dropped the second in jaxlib 0.11.1.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11, 1):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


@dataclasses.dataclass(unsafe_hash=True)
class Handle:
    """What JAX and the caches hold of a model. Those of equal models are equal."""

    model: Any
    owner: Callable[[], object] = dataclasses.field(compare=False)
    notes: dict[str, Any] = dataclasses.field(compare=False, default_factory=dict)
    """What has been learnt of the model. A model need not be hashable, so it cannot be a cache's key."""

    def __reduce__(self) -> tuple:
        """A model that is pickled or copied deeply gets a new handle."""
        return type(None), ()


def handle_of(model: Any, owner: Any = None) -> Handle:
    """A model's handle. One that was derived from an ``owner`` counts as in use as long as that is."""
    if (handle := vars(model).get("_handle")) is None:
        handle = Handle(copy.copy(model), weakref.ref(model) if owner is None else handle_of(owner).owner)
        vars(model)["_handle"] = vars(handle.model)["_handle"] = handle
    return handle


def static_model(cls: type[_Model]) -> type[_Model]:
    """Make a class of models a pytree without leaves."""
    jax.tree_util.register_pytree_node(
        cls, lambda model: ((), handle_of(model)), lambda handle, _: handle.model
    )
    return cls


@dataclasses.dataclass
class _Program:
    jitted: Any
    handles: list[Handle]
    last_used: int


_programs: dict[Hashable, _Program] = {}
# A model that is built anew for each call comes back after it was dropped. From then on it is kept.
_dropped: collections.deque[Handle] = collections.deque(maxlen=16)
_clock = itertools.count()
_lock = threading.Lock()


def jitted_for(function: Callable, arguments: Any, static: dict[str, Hashable], options: tuple) -> Any:
    """``jax.jit`` of a function for such arguments, these static ones, and pairs of compiler options."""
    leaves, structure = jax.tree.flatten(arguments)
    key = function, options, structure, *static.items(), *(getattr(leaf, "shape", ()) for leaf in leaves)
    if (program := _programs.get(key)) is None:
        own = functools.wraps(function)(functools.partial(function))
        jitted = jax.jit(own, static_argnames=tuple(static), compiler_options=dict(options) or None)
        with _lock:
            handles = [handle for handle in _handles_in(structure) if handle not in _dropped]
            program = _programs[key] = _Program(jitted, handles, next(_clock))
            _drop_unused()
    program.last_used = next(_clock)
    return program.jitted


def _drop_unused() -> None:
    in_use = [handle for program in _programs.values() for handle in program.handles if handle.owner()]
    count = 0
    for key, program in sorted(_programs.items(), key=lambda item: -item[1].last_used):
        discarded = [handle for handle in program.handles if not (handle.owner() or handle in in_use)]
        _dropped.extend(handle for handle in discarded if handle not in _dropped)
        count += not discarded
        if discarded or count > MAX_PROGRAMS:
            del _programs[key]


def _handles_in(static: Any) -> Iterator[Handle]:
    """The handles in the structure of a pytree, at any depth."""
    if isinstance(static, Handle):
        yield static
    elif isinstance(static, jax.tree_util.PyTreeDef):
        yield from _handles_in((static.node_data(), *static.children()))
    elif isinstance(static, tuple):
        yield from itertools.chain.from_iterable(map(_handles_in, static))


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
