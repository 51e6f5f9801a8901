"""The ways of writing a date, as formats for pandas."""

import re

from jaxpf.io.cells import is_number

_MONTHS = "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
_MONTHS += "sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
_MONTH = re.compile(rf"(?<![a-z])({_MONTHS})(?![a-z])\.?")
_FILLER = re.compile(
    r"(?<![a-z])(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *|(?<=\d)(?:st|nd|rd|th)\b(?: of)?"
)
_CLOCK = re.compile(r"(?:t|,? +)(00?:00)(:00)?([.,]0+)?( ?[ap]m)?( ?(?:z|[-+]00(?::?00)?))?$")
_DIGITS = str.maketrans("0123456789", "0" * 10)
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
WEEK = re.compile(r"(\d{4})[-/ ]*w ?(\d\d?)(?:-?([1-7]))?")
QUARTER = re.compile(r"(\d{4})[-/ ]*q([1-4])|q([1-4])[-/ ]*(\d{4})")


def normalise(text: str) -> str:
    """Lower case, with months in three letters and without weekdays or ordinals."""
    text = text.lower().replace("\u00a0", " ").replace("\u202f", " ")
    if re.search("[a-z]{2}", text):
        text = _MONTH.sub(lambda found: found[1][:3], _FILLER.sub("", text))
        text = re.sub(r" ?(?:utc|gmt)$", "z", text, flags=re.MULTILINE)
    return text


def shapes(text: str) -> str:
    """Normalised text with every digit a 0, and every month's name the same."""
    text = text.translate(_DIGITS)
    return _MONTH.sub("jan", text) if re.search("[a-z]{3}", text) else text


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
    if shape == "0" * 8:
        return {"": "%Y%m%d" + clock}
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
    if len(cell) > 60 or is_number(cell):
        return False
    text = normalise(cell)
    return bool(WEEK.fullmatch(text) or QUARTER.fullmatch(text) or readings(shapes(text)))


def month_number(cell: str) -> str:
    """A month's number, from its name; anything else as it is."""
    name = normalise(cell)
    return str(_NAMES.index(name) + 1) if name in _NAMES else cell
