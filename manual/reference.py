"""The API pages: an index that the repository keeps, and for the site a page of docstrings a namespace."""

import ast
import functools
import inspect
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from manual.names import calls, members, namespaces

ROOT = Path(__file__).parents[1]
INDEX = ROOT / "docs/api.md"
_OPENING = """# API reference

The reference for each name is its docstring, which gives the method, its paper, the arguments, the result and
an example. Follow a link below, or call `help(pf.name)`. Wherever a function takes `**options`, they are the
[options of the filter](filtering.md#options)."""


def index(for_site: bool = False) -> str:
    """Each name with its docstring's summary, linked to the whole: on the site, or else in the source."""
    lines = [_OPENING]
    for space, values in namespaces().items():
        lines += ["", f"## {space}", ""]
        for name, value in _in_order(values):
            summary = " ".join(_docstring(name, value).split("\n\n")[0].split()).replace("``", "`")
            if for_site:
                link = f"{{py:obj}}`{name} <{_module(space, value)}.{name}>`"
            else:
                link = f"[`{name}`](../{_source(name, value).relative_to(ROOT).as_posix()})"
            lines.append(f"- {link}: {summary}")
    return "\n".join([*lines, ""])


def pages() -> dict[str, str]:
    """The reStructuredText of each namespace's page, by its file's stem."""
    return {
        space.lower().replace(" ", "-"): "\n".join([space, "=" * len(space), "", *_directives(space, values)])
        for space, values in namespaces().items()
    }


def _directives(space: str, values: dict[str, Any]) -> Iterator[str]:
    for name, value in _in_order(values):
        yield f".. currentmodule:: {_module(space, value)}\n"
        if inspect.isclass(value):
            # The fields are described in the class's own docstring.
            own = [each for each in members(value) if _is_described(vars(value).get(each))]
            is_built = calls(name, value)[name] is not None
            yield f".. autoclass:: {name}{'' if is_built else '()'}"
            yield f"   :members: {', '.join(own)}\n" if own else ""
        elif callable(value):
            yield f".. autofunction:: {name}\n"
        else:
            yield f".. data:: {name}\n\n   {_docstring(name, value)}\n"


def _is_described(member: Any) -> bool:
    return isinstance(member, property | classmethod | staticmethod) or inspect.isfunction(member)


def _module(space: str, value: Any) -> str:
    return f"jax{space}" if space.startswith("pf") else value.__module__


def _in_order(values: dict[str, Any]) -> list[tuple[str, Any]]:
    return sorted(values.items(), key=lambda item: (inspect.isclass(item[1]), item[0].lower()))


def _docstring(name: str, value: Any) -> str:
    return inspect.getdoc(value) or "" if callable(value) else _constants()[name][0]


def _source(name: str, value: Any) -> Path:
    return Path(inspect.getfile(inspect.unwrap(value))) if callable(value) else _constants()[name][1]


@functools.cache
def _constants() -> dict[str, tuple[str, Path]]:
    """The string that follows each module-level assignment, which Python does not keep, and its file."""
    found = {}
    for path in (ROOT / "jaxpf").rglob("*.py"):
        for pair in itertools.pairwise(ast.parse(path.read_text(encoding="utf-8")).body):
            match pair:
                case ast.Assign([ast.Name(name)]), ast.Expr(ast.Constant(str(text))):
                    found[name] = text, path
    return found
