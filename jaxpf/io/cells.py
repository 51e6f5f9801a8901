"""What one cell looks like."""

import functools
import re
import unicodedata

_MARKS = ["", *"NA N/A N.A. NaN null None #N/A <NA> X . .. - -- \u2013 \u2014".split()]  # noqa: SIM905
MISSING = frozenset(form for mark in _MARKS for form in (mark, mark.lower(), mark.upper(), mark.title()))
# Spaces of several widths, and apostrophes.
GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"
CURRENCY = r"[A-Z]{0,2}\$|[£¥¢\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč"
_ONE_MARK = re.compile(r"[-+\u2212]?\d*[.,]?\d*(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(rf"[-+\u2212]?\d{{1,3}}(?:(?:,\d\d)*[.,{GROUP_MARKS}]\d{{3}})+(?:[.,]\d*)?")
_SIGN_BEFORE = re.compile(rf"^([-+\u2212(]?)({CURRENCY})[^\S\n]*(?=[-+\u2212(.,\d])", re.MULTILINE)
_SIGN_AFTER = re.compile(rf"(?<=[\d.])[^\S\n]?({CURRENCY}|%|‰)(?=\)?$)", re.MULTILINE)
_IN_BRACKETS = re.compile(r"^\((.+)\)$", re.MULTILINE)


def is_bare_number(cell: str) -> bool:
    """Under either decimal mark."""
    return bool(re.search(r"\d", cell) and (_ONE_MARK.fullmatch(cell) or _GROUPED.fullmatch(cell)))


def is_number(cell: str) -> bool:
    """With or without a currency or percent sign."""
    return is_bare_number(cell) or is_bare_number(without_signs(cell)[0])


def without_signs(text: str) -> tuple[str, list[str]]:
    """Lines of numbers without their currency or percent signs, and the signs that were there."""
    signs = [sign for _, sign in _SIGN_BEFORE.findall(text)]
    if signs:
        text = _SIGN_BEFORE.sub(lambda found: found[1], text)
    if after := _SIGN_AFTER.findall(text):
        text = _SIGN_AFTER.sub("", text)
    if (signs or after) and "(" in text:
        # As accountants write a loss.
        text = _IN_BRACKETS.sub(r"-\1", text)
    return text, signs + after


def is_overflow(cell: str) -> bool:
    """Whether a cell is what a spreadsheet shows when its column is too narrow."""
    return len(cell) > 2 and not cell.strip("#")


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


@functools.lru_cache(maxsize=1024)
def name_words(name: str) -> tuple[str, ...]:
    """The words of a name such as week_ending or WeekEnding, without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return tuple(re.findall(r"[^\W\d_]+|\d+|%", re.sub(r"(?<=.)[(\[].*", "", plain_name(spaced))))
