"""The ways of writing a date, as formats for pandas."""

import itertools
import re

from jaxpf.io.cells import is_bare_number

_MONTHS = "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
_MONTHS += "sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
_MONTH = re.compile(rf"(?<![a-z])({_MONTHS})(?![a-z])\.?")
_FILLER = re.compile(
    r"(?<![a-z])(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *|(?<=\d)(?:st|nd|rd|th)\b(?: of)?"
)
_CLOCK = re.compile(r"(?:t|,? +)(00?:00)(:00)?([.,]0+)?( ?[ap]m)?( ?(?:z|[-+]00(?::?00)?))?$")
_DIGITS = str.maketrans("0123456789", "0" * 10)
_WITHOUT_ISO = dict.fromkeys(map(ord, "0123456789-+/.,: \ntz"))
_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905

# By the widths of a date's fields, b being a month's name: each reading that they allow.
_READINGS = {
    "4 2 2": {"": "Y m d"},
    "2 2 4": {"day": "d m Y", "month": "m d Y"},
    "2 2 2": {"day": "d m y", "month": "m d y", "year": "y m d"},
    "4 2": {"": "Y m"},
    "2 4": {"": "m Y"},
    "2 b 4": {"": "d b Y"},
    "b 2 4": {"": "b d Y"},
    "4 b 2": {"": "Y b d"},
    "2 b 2": {"": "d b y"},
    "b 2 2": {"": "b d y"},
    "b 4": {"": "b Y"},
    "4 b": {"": "Y b"},
    "b 2": {"": "b y"},
}
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEAR = r"(?P<year>\d{4})"
_WEEK = r"(?:w|ww|wk|week|kw|cw)[-. ]?(?P<number>\d\d?)"
_QUARTER = r"(?:q|qtr|quarter) ?(?P<number>[1-4])"
_GAP = "[-/_,: ]*"
# The periods that say what they are. A span is known by its first year.
PERIODS = {
    re.compile(rf"{_YEAR}{_GAP}{_WEEK}(?:-?(?P<day>[1-7]))?"): "week",
    re.compile(rf"{_WEEK}[-/_, ]+{_YEAR}"): "week",
    re.compile(f"{_YEAR}{_GAP}{_QUARTER}"): "quarter",
    re.compile(f"{_QUARTER}{_GAP}{_YEAR}"): "quarter",
    re.compile(f"(?P<number>[1-4])(?:q| quarter){_GAP}{_YEAR}"): "quarter",
    re.compile(rf"fy ?{_YEAR}(?:[-/\u2013](?:\d\d)?\d\d)?"): "span",
    re.compile(r"(?P<year>(?:1[5-9]|20)\d\d)(?: ?[-/\u2013] ?(?:1[5-9]|20)| [-/] |\u2013)\d\d"): "span",
}
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|[-+]\d\d(?::?\d\d)?)?")
YEAR = re.compile(r"(?:1[5-9]|20)\d\d|2100")
_DAY = r"(?:0[1-9]|1[012])[0-3]\d"
COMPACT_DATE = re.compile(rf"(?:{YEAR.pattern}){_DAY}(?:\.0)?|(?:19|20)\d\d{_DAY}[0-2]\d(?:[0-5]\d){{0,2}}")


def normalise(text: str) -> str:
    """Lower case, with months in three letters and without weekdays or ordinals."""
    text = text.lower().replace("\u00a0", " ").replace("\u202f", " ")
    if _has_words(text):
        text = _MONTH.sub(lambda found: found[1][:3], _FILLER.sub("", text))
        text = re.sub(r" ?(?:utc|gmt)$", "z", text, flags=re.MULTILINE)
    return text


def shapes(text: str) -> str:
    """Normalised text with every digit a 0, and every month's name the same."""
    text = text.translate(_DIGITS)
    return _MONTH.sub("jan", text) if _has_words(text) else text


def readings(shape: str) -> dict[str, str]:
    """The formats that a shape allows, by what comes first if there are several; none if it is no date."""
    clock = ""
    shape = shape.strip()
    if found := _CLOCK.search(shape):
        _, seconds, fraction, noon, zone = found.groups("")
        clock = shape[found.start() : found.start(1)] + ("%I:%M" if noon else "%H:%M") + (seconds and ":%S")
        clock += (fraction and fraction[0] + "%f") + (noon and noon[:-2] + "%p")
        clock += zone and " " * (zone[0] == " ") + "%z"
        shape = shape[: found.start()]
    digits, mark, rest = re.split("([t _]|$)", shape, maxsplit=1)
    if digits == "0" * 8 and rest in ("00", "0000", "000000", "000000z") and not clock:
        return {"": "%Y%m%d" + mark + "%H%M%S%z"[: len(rest) + len(rest) % 2]}
    if not shape.strip("0") and len(shape) in _COMPACT:
        return {"": _COMPACT[len(shape)] + clock}
    if not re.fullmatch(r"(?:0++|jan)(?:(?:[-/.m] ?|,? )?(?:0++|jan))+\.?", shape):
        return {}
    fields = re.findall("0+|jan", shape)
    if "jan" not in fields and re.search(r"0,? 0", shape):
        return {}
    widths = " ".join("b" if field == "jan" else str(max(len(field), 2)) for field in fields)
    frame = re.sub("0+|jan", "{}", shape) + clock
    return {
        first: frame.format(*(f"%{code}" for code in codes.split()))
        for first, codes in _READINGS.get(widths, {}).items()
    }


def is_date(cell: str) -> bool:
    """Whether a cell is written like a date, and not like a number."""
    if len(cell) > 60 or is_bare_number(cell):
        return False
    text = normalise(cell)
    return bool(readings(shapes(text))) or any(pattern.fullmatch(text) for pattern in PERIODS)


def month_number(cell: str) -> str:
    """A month's number, from its name; anything else as it is."""
    name = normalise(cell)
    return str(_NAMES.index(name) + 1) if name in _NAMES else cell


def time_in_name(name: str) -> str | None:
    """The date or year that a column is named by, without what R or a publisher has put around it."""
    text = re.sub(r"^(?:X|YR?|F)_?(?=\d)| ?\[.*\]$", "", name.strip())
    is_month = re.fullmatch(rf"(?:{YEAR.pattern})(?:0[1-9]|1[012])", text)
    if not (YEAR.fullmatch(text) or COMPACT_DATE.fullmatch(text) or is_month or is_date(text)):
        return None
    return text


def time_axis(names: list[str]) -> dict[int, str]:
    """The times that run across a line of names, by column; none unless there are several."""
    found = {column: time for column, name in enumerate(names) if (time := time_in_name(name))}
    times = list(found.values())
    if len(set(times)) < max(len(times), 2):
        return {}
    if all(map(YEAR.fullmatch, times)):
        # Counts may happen to lie among the years, but seldom run as years do.
        steps = [int(later) - int(earlier) for earlier, later in itertools.pairwise(times)]
        is_one_way = min(steps) > 0 or max(steps) < 0
        return found if is_one_way and max(map(abs, steps)) <= (10 if len(steps) > 1 else 1) else {}
    return found if not any(map(YEAR.fullmatch, times)) else {}


def _has_words(text: str) -> bool:
    """The first test is the quick one, and settles a long column of ISO dates."""
    return bool(text.translate(_WITHOUT_ISO)) and bool(re.search("[a-z]{2}", text))
