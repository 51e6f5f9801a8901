"""Keeping compiled programs while their model is in use, and no longer.

JAX keeps a jitted function's programs, and the static parts of their arguments, as long as the function
lives. Each program holds hundreds of memory maps, and Linux ends a process that has 65,530. So every
structure of arguments gets a jitted function of its own here, which can be dropped.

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
class _Entry:
    jitted: Any
    handles: list[Handle]
    num_programs: int = 0
    last_used: int = 0


_entries: dict[Hashable, _Entry] = {}
# A model that is built anew for each call comes back after it was dropped. From then on it is kept.
_dropped: collections.deque[Handle] = collections.deque(maxlen=16)
_clock = itertools.count()
_lock = threading.RLock()


def jitted_for(function: Callable, arguments: Any, static: tuple[str, ...], options: tuple) -> Any:
    """``jax.jit`` of a function, for arguments of this structure and these pairs of compiler options."""
    key = function, static, options, jax.tree.structure(arguments)
    if (entry := _entries.get(key)) is None:

        @functools.wraps(function)
        def counted(*arguments: Any, **keywords: Any) -> Any:
            _note_program(key)
            return function(*arguments, **keywords)

        jitted = jax.jit(counted, static_argnames=static, compiler_options=dict(options) or None)
        with _lock:
            handles = [handle for handle in _handles_in(key[-1]) if handle not in _dropped]
            entry = _entries[key] = _Entry(jitted, handles)
    entry.last_used = next(_clock)
    return entry.jitted


def _note_program(key: Hashable) -> None:
    """Count a program that is being traced, and make room for it."""
    with _lock:
        if key in _entries:
            _entries[key].num_programs += 1
        in_use = [handle for entry in _entries.values() for handle in entry.handles if handle.owner()]
        count = 0
        for other, entry in sorted(_entries.items(), key=lambda item: -item[1].last_used):
            discarded = [handle for handle in entry.handles if not (handle.owner() or handle in in_use)]
            _dropped.extend(handle for handle in discarded if handle not in _dropped)
            count += 0 if discarded else entry.num_programs
            if discarded or count > MAX_PROGRAMS:
                del _entries[other]


def _handles_in(static: Any) -> Iterator[Handle]:
    """Those in the structure of a pytree, at any depth."""
    if isinstance(static, Handle):
        yield static
    elif isinstance(static, jax.tree_util.PyTreeDef):
        yield from _handles_in((static.node_data(), *static.children()))
    elif isinstance(static, tuple):
        yield from itertools.chain.from_iterable(map(_handles_in, static))
