"""An online filter's checkpoint.

It holds arrays and JSON, and no code. So the model, and any option that is a function, must be
given again on loading.
"""

import json
from collections.abc import Callable, Iterable
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxpf.base.archive import Archive, FilePath, from_arrays, read_archive, to_arrays, write_archive
from jaxpf.base.checks import layout
from jaxpf.base.errors import CheckpointError, ModelError
from jaxpf.base.records import PyTree
from jaxpf.base.stored_names import STORED_NAMES
from jaxpf.engine import step as engine
from jaxpf.filters.options import Filter, chosen
from jaxpf.online.bundle import Bundle, bundled
from jaxpf.series.calendar import Calendar
from jaxpf.series.covariates import Covariates, covariate_headers, with_headers
from jaxpf.series.labels import Labels
from jaxpf.series.matching import Headers, shared_out

_KIND = "OnlineFilter"
_STATE = "swarm"  # The name in a file of the engine's state.
_FUNCTION = {"function": True}
_CALENDAR = STORED_NAMES["Calendar"]


class Progress(NamedTuple):
    """Everything that an update changes."""

    time: Any
    """None while ``t0`` is open."""
    taken: int = 0
    gaps: tuple[float, ...] = ()
    """The latest positive times between observations."""
    covariates: Covariates | None = None
    like: PyTree = None
    """The shapes of an observation."""
    state: PyTree = None
    """A `Bundle` of the engine's state."""
    labels: Labels = Labels()
    headers: Headers = MappingProxyType({})
    """The names of the observations' columns, in the order that the model gets them."""
    reported: tuple[bool, ...] = ()
    """For a model with accumulators, whether each of the latest gaps ended in a value."""
    dates: tuple[str, ...] = ()
    """The dates of the latest rows, if they came in a frame and without times."""
    revisable: int = 0
    recent: tuple["Recent", ...] = ()
    """The observations that can still be revised, the latest last."""


class Recent(NamedTuple):
    """An observation's arrays and time, and the fields of `Progress` that it changed, as they were before."""

    leaves: list[PyTree]
    end: float
    time: float
    taken: int
    gaps: tuple[float, ...]
    reported: tuple[bool, ...]
    state: PyTree


def save(
    path: FilePath, key: Array, params: PyTree, count: int, filter: Filter, now: Progress, notes: object
) -> None:
    """Write the file."""
    arrays = {"key": np.asarray(jax.random.key_data(key)), **_state_arrays(_STATE, now.state)}
    example = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), now.like)
    table = now.covariates
    calendar = now.labels.calendar
    for number, recent in enumerate(now.recent):
        arrays |= _state_arrays(f"before{number}", recent.state)
    metadata = {
        "key": str(jax.random.key_impl(key)),
        "params": _outline(params, "params", arrays),
        "num_particles": count,
        "options": {name: _plain_option(value) for name, value in chosen(filter).items()},
        "time": now.time,
        "num_observations": now.taken,
        "gaps": now.gaps,
        "observation": _outline(example, "observation", arrays) if _is_plain(example) else None,
        "covariates": table and _outline((table.times, table.values), "covariates", arrays),
        "interpolation": table and table.interpolation,
        "calendar": calendar and {name: getattr(calendar, field) for field, name in _CALENDAR.items()},
        "time_name": now.labels.time_name,
        "columns": now.labels.columns,
        "period": now.labels.period,
        "are_counts": now.labels.are_counts,
        "headers": dict(now.headers),
        "covariate_headers": table and list(covariate_headers(table).items()),
        "reported": now.reported,
        "dates": now.dates,
        "revisable": now.revisable,
        "recent": [
            [_outline(recent.leaves, f"recent{number}", arrays), *recent[1:-1]]
            for number, recent in enumerate(now.recent)
        ],
        "notes": json.loads(json.dumps(notes)),
    }
    write_archive(path, Archive(_KIND, metadata, arrays))


class Saved:
    """A file that has been read and found whole."""

    def __init__(self, path: FilePath) -> None:
        self._path = path
        _, self.metadata, self._arrays = read_archive(path, _KIND)
        self.key = jax.random.wrap_key_data(jnp.asarray(self._arrays["key"]), impl=self.metadata["key"])

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        """The filter's options, given those that the file cannot hold."""
        options = self.metadata["options"] | chosen(given.get("filter") or Filter()) | given
        if given.get("blocks") is not None and "kind" not in given:
            options.pop("kind", None)
        if lost := [name for name, value in options.items() if value == _FUNCTION]:
            raise CheckpointError(
                f"{self._path} was saved with a `{lost[0]}` of your own: pass it to `load`."
            )
        return options

    def progress(self, state_shapes: Callable[[Progress], engine.FilterState]) -> Progress:
        """Where the filter had got to."""
        saved = self.metadata
        table = self.tree(saved["covariates"])
        covariates = table and Covariates(table[0], table[1], saved["interpolation"])
        if covariates:
            with_headers(covariates, _as_headers(saved.get("covariate_headers", [])))
        like = layout(self.tree(saved["observation"]))
        dated = saved["calendar"]
        calendar = dated and Calendar(**{field: dated[name] for field, name in _CALENDAR.items()})
        labels = Labels(calendar, None, saved["time_name"], saved["columns"] and tuple(saved["columns"]))
        labels = labels.noting(period=saved.get("period"), are_counts=saved.get("are_counts", False))
        # Version 1 has names only if the filter was first given a series.
        headers = _as_headers(saved.get("headers", shared_out(labels.columns, like)).items())
        lists: PyTree = {name: tuple(saved.get(name, ())) for name in ("gaps", "reported", "dates")}
        now = Progress(saved["time"], saved["num_observations"], revisable=saved.get("revisable", 0))
        now = now._replace(covariates=covariates, like=like, labels=labels, headers=headers, **lists)
        if not now.taken:
            return now
        try:
            shapes = state_shapes(now)
        except ModelError as error:
            raise CheckpointError(f"{self._path} was saved for another model. {error}") from error

        def state(prefix: str) -> Bundle:
            return bundled(from_arrays(prefix, shapes, self._arrays, self._path))

        now = now._replace(state=state(_STATE))
        recent = []
        for number, (leaves, end, time, taken, gaps, reported) in enumerate(saved.get("recent", ())):
            before = state(f"before{number}") if taken else None
            recent.append(Recent(self.tree(leaves), end, time, taken, tuple(gaps), tuple(reported), before))
        return now._replace(recent=tuple(recent))

    def tree(self, outline: object) -> PyTree:
        """The inverse of `_outline`."""
        match outline:
            case {"array": entry}:
                return self._arrays[entry]
            case {"dict": items}:
                return {key: self.tree(item) for key, item in items}
            case {"list": items}:
                return list(map(self.tree, items))
            case {"tuple": items}:
                return tuple(map(self.tree, items))
            case {"class": kind}:
                raise CheckpointError(f"{self._path} holds parameters in a {kind}: pass `params` to `load`.")
        return None


def _state_arrays(prefix: str, state: Bundle | None) -> dict[str, np.ndarray]:
    def on_host(leaf: Array) -> Array:
        return leaf if leaf.is_fully_addressable else multihost_utils.process_allgather(leaf, tiled=True)

    return to_arrays(prefix, jax.tree.map(on_host, state and state.opened()))


def _as_headers(pairs: Iterable[tuple[str, list[str]]]) -> dict[str, tuple[str, ...]]:
    return {place: tuple(names) for place, names in pairs}


def _is_plain(tree: PyTree) -> bool:
    """Whether `_outline` can describe it. Other observations show their shapes again at the next update."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: type(node) not in (dict, list, tuple))
    return all(isinstance(node, np.ndarray) for node in nodes)


def _plain_option(value: object) -> object:
    if isinstance(value, np.generic | jax.Array):
        return value.item()
    return value if isinstance(value, str | int | float | None) else _FUNCTION


def _outline(tree: PyTree, name: str, arrays: dict[str, np.ndarray]) -> dict[str, object] | None:
    """A pytree's containers as JSON. Its leaves are added to ``arrays``."""
    if tree is None:
        return None
    if isinstance(tree, dict) and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, _outline(item, f"{name}[{key!r}]", arrays)] for key, item in tree.items()]}
    if type(tree) in (list, tuple):
        items = [_outline(item, f"{name}[{number}]", arrays) for number, item in enumerate(tree)]
        return {type(tree).__name__: items}
    arrays |= to_arrays(name, tree)
    return {"array": name} if jax.tree_util.all_leaves([tree]) else {"class": type(tree).__name__}
