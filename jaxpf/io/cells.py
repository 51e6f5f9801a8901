"""What one cell looks like: a missing value, a number, a date or words.

Dates are judged by their *shape*, in which every digit is 0. A column has few shapes, however long it is, and
each shape allows one format for pandas, or one for each order of day, month and year.
"""

import functools
import re

_MARKS = ["", *"NA N/A N.A. NaN null None #N/A <NA> X . .. - -- \u2013 \u2014".split()]  # noqa: SIM905
MISSING = frozenset(form for mark in _MARKS for form in (mark, mark.lower(), mark.upper(), mark.title()))

# Spaces of several widths, and apostrophes.
GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"
_CURRENCY = r"[A-Z]{0,2}\$|[£¥¢\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč"
_SIGN_BEFORE = re.compile(rf"(?m)^([-+\u2212(]?)({_CURRENCY})[^\S\n]*(?=[-+\u2212(.,\d])")
_SIGN_AFTER = re.compile(rf"(?m)(?<=[\d.])[^\S\n]?({_CURRENCY}|%|‰)(?=\)?$)")

_MONTHS = "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
_MONTHS += "sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
_MONTH = re.compile(rf"(?<![a-z])({_MONTHS})(?![a-z])\.?")
_MONTH_NUMBERS = {name[:3]: str(number) for number, name in enumerate(_MONTHS.split("|"), 1)}
_FILLER = re.compile(
    r"(?<![a-z])(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *|(?<=\d)(?:st|nd|rd|th)\b(?: of)?"
)
_CLOCK = re.compile(r"(.*?)(?:(t|,? {1,60})00?:00(:00)?([.,]0+)?( ?[ap]m)?( ?(?:z|[-+]00(?::?00)?))?)?")
_AS_ZEROS = str.maketrans("0123456789", "0" * 10)
_WITHOUT_ISO = dict.fromkeys(map(ord, "0123456789-+/.,: \ntz"))
# The orders of a date's fields, in strptime's codes, and the width of each in a shape.
_ORDERS = "Ymd dmY mdY dmy mdy ymd Ym mY dbY bdY Ybd dby bdy bY Yb by".split()  # noqa: SIM905
_WIDTHS = str.maketrans("Yymd", "4222")

YEAR = r"(?:1[5-9]|20)\d\d"
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|[-+]\d\d(?::?\d\d)?)?")
_DAY = r"(?:0[1-9]|1[012])[0-3]\d"
COMPACT_DATE = re.compile(rf"(?:{YEAR}|2100){_DAY}(?:\.0)?|(?:19|20)\d\d{_DAY}[0-2]\d(?:[0-5]\d){{0,2}}")
_YEAR = r"(?P<year>\d{4})"
_WEEK = r"(?:w|ww|wk|week|kw|cw)[-. ]?(?P<number>\d\d?)"
_QUARTER = r"(?:q|qtr|quarter) ?(?P<number>[1-4])"
# The periods that say what they are. A span is known by its first year.
PERIODS = {
    re.compile(rf"{_YEAR}[-/_,: ]*{_WEEK}(?:-?(?P<day>[1-7]))?"): "week",
    re.compile(f"{_WEEK}[-/_, ]+{_YEAR}"): "week",
    re.compile(f"{_YEAR}[-/_,: ]*{_QUARTER}"): "quarter",
    re.compile(f"{_QUARTER}[-/_,: ]*{_YEAR}"): "quarter",
    re.compile(f"(?P<number>[1-4])(?:q| quarter)[-/_,: ]*{_YEAR}"): "quarter",
    re.compile(rf"fy ?{_YEAR}(?:[-/\u2013](?:\d\d)?\d\d)?"): "span",
    re.compile(rf"(?P<year>{YEAR})(?: ?[-/\u2013] ?(?:1[5-9]|20)| [-/] |\u2013)\d\d"): "span",
}


def _number_pattern(decimal: str, other: str) -> str:
    """Thousands must come in whole groups, or in India's, which pandas does not ask of them."""
    groups = rf"[1-9]\d{{0,2}}([{other}{GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*"
    groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    return rf"[-+\u2212]?(?:(?:\d+|{groups})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


# By the decimal mark.
NUMBER = {".": re.compile(_number_pattern(".", ",")), ",": re.compile(_number_pattern(",", "."))}


def is_bare_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a currency or percent sign."""
    return is_bare_number(cell) or is_bare_number(without_signs(cell)[0])


def without_signs(text: str) -> tuple[str, list[str]]:
    """Lines of numbers without their currency or percent signs, and the signs that were there."""
    signs = [sign for _, sign in _SIGN_BEFORE.findall(text)] + _SIGN_AFTER.findall(text)
    if signs:
        text = _SIGN_AFTER.sub("", _SIGN_BEFORE.sub(r"\1", text))
        # As accountants write a loss.
        text = re.sub(r"(?m)^\((.+)\)$", r"-\1", text)
    return text, signs


def is_year(cell: str) -> bool:
    """Whether a cell is a number from 1500 to 2100."""
    return bool(re.fullmatch(f"{YEAR}|2100", cell))


@functools.lru_cache(maxsize=4096)
def is_date(cell: str) -> bool:
    """Whether a cell is written like a date, and not like a number."""
    if len(cell) > 60 or is_bare_number(cell):
        return False
    text = normalise(cell)
    return bool(date_formats(shapes(text))) or any(pattern.fullmatch(text) for pattern in PERIODS)


@functools.lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def is_words(cell: str) -> bool:
    """Whether a cell is text or a rule of dashes, unlike a value, a missing one or a bound such as <5."""
    has_letters = re.match(r"[^<>~\u2264\u2265]*[^\W\d]|[-=_*`]{3}|<[A-Z]+>", cell)
    return bool(has_letters) and cell not in MISSING and not is_value(cell)


def with_clocks_joined(text: str) -> str:
    """Text in which a time of day is joined to its date, so that spaces can separate the cells."""
    return re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text) if ":" in text else text


def normalise(text: str) -> str:
    """Dates in lower case, with months in three letters and without weekdays or ordinals."""
    text = text.lower().replace("\u00a0", " ").replace("\u202f", " ")
    if _has_words(text):
        text = _MONTH.sub(lambda found: found[1][:3], _FILLER.sub("", text))
        text = re.sub(r"(?m) ?(?:utc|gmt)$", "z", text)
    return text


def shapes(text: str) -> str:
    """Normalised text with every digit a 0, and every month's name the same."""
    text = text.translate(_AS_ZEROS)
    return _MONTH.sub("jan", text) if _has_words(text) else text


@functools.lru_cache(maxsize=1024)
def date_formats(shape: str) -> dict[str, str]:
    """The formats that a shape allows: by the field that comes first if there are several, or else by ""."""
    found = _CLOCK.fullmatch(shape.strip().replace("\n", " "))
    assert found is not None
    day, gap, seconds, fraction, noon, zone = found.groups("")
    clock = gap and gap + ("%I:%M" if noon else "%H:%M") + (seconds and ":%S")
    clock += (fraction and fraction[0] + "%f") + (noon and noon[:-2] + "%p")
    clock += zone and " " * (zone[0] == " ") + "%z"
    if compact := re.fullmatch("0{8}(?:([t _]?)(00|0000|000000z?))?", day):
        gap, digits = compact.groups("")
        return {"": "%Y%m%d" + gap + "%H%M%S%z"[: len(digits) + len(digits) % 2] + clock}
    is_spaced_numbers = "jan" not in day and re.search("0,? 0", day)
    if is_spaced_numbers or not re.fullmatch(r"(?:0++|jan)(?:(?:[-/.m] ?|,? )?(?:0++|jan))+\.?", day):
        return {}
    # A day or a month may lack its leading zero.
    fields = re.findall("0+|jan", day)
    widths = "".join("b" if field == "jan" else str(max(len(field), 2)) for field in fields)
    orders = [order for order in _ORDERS if order.translate(_WIDTHS) == widths]
    frame = re.sub("0+|jan", "%{}", day) + clock
    return {order[0] * (len(orders) > 1): frame.format(*order) for order in orders}


def month_number(cell: str) -> str:
    """A month's number, from its name; anything else as it is."""
    return _MONTH_NUMBERS.get(normalise(cell), cell)


def _has_words(text: str) -> bool:
    """The first test is the quick one, and settles a long column of ISO dates."""
    return bool(text.translate(_WITHOUT_ISO)) and bool(re.search("[a-z]{2}", text))
