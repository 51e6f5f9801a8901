"""What one cell looks like."""

import functools
import re
import unicodedata

_MARKS = ["", *"NA N/A N.A. NaN null None #N/A <NA> X . .. - -- \u2013 \u2014".split()]  # noqa: SIM905
MISSING = frozenset(form for mark in _MARKS for form in (mark, mark.lower(), mark.upper(), mark.title()))
# Spaces of several widths, and apostrophes.
GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"
_ONE_MARK = re.compile(r"[-+\u2212]?\d*[.,]?\d*(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(rf"[-+\u2212]?\d{{1,3}}(?:[.,{GROUP_MARKS}]\d{{3}})+(?:[.,]\d*)?")


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return bool(re.search(r"\d", cell) and (_ONE_MARK.fullmatch(cell) or _GROUPED.fullmatch(cell)))


def joined(cells: list[str]) -> str:
    """A column with one line for each cell."""
    text = "\n".join(cells)
    if text.count("\n") == len(cells) - 1:
        return text
    return "\n".join(cell.replace("\n", " ") for cell in cells)


@functools.lru_cache(maxsize=1024)
def plain_name(name: str) -> str:
    """A column's name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
