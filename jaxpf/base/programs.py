"""The cache of compiled programs, which keeps each one only while its model is in use.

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
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax

_Model = TypeVar("_Model")
# Whatever their models, the programs that were used longest ago go once there are more than this.
MAX_PROGRAMS = 160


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
