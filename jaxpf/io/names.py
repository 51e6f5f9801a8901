"""What a column's name says about its use. A name alone never makes a column the time."""

import functools
import re

from jaxpf.io.cells import name_words, plain_name

_PARTS = {
    "year": "year|yr|yyyy|jahr|année|annee|año|anio|anno|ano|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|maand",
    "week": "week|wk|woche|kw|kalenderwoche|semaine|semana",
    "day of the year": "doy|yday|jday|day ?of ?(?:the )?year|julian(?: day)?|year ?day",
    "day": "day|dd|tag|jour|d[ií]a|day of (?:the )?month",
    "hour": "hour|stunde|heure|hora|hour (?:of (?:the )?day|ending|beginning)",
}
# These have other meanings, and count only beside the larger parts of a time.
_SHORT_PARTS = {
    "year": "yy",
    "month": "mn|mth|mnth",
    "day": "dy|da",
    "hour": "hr|hh|h|he",
    "minute": "minutes?|min|mn|mi|mm",
    "second": "seconds?|sec|ss",
}
_BEFORE = "(?:(?:current|calendar|report|reporting) )?(?:(?:iso|mmwr|epi) ?)?"
_AFTER = "(?: ?(?:no|nr|num|number|name|of (?:the )?year))?"
_WHOLE = "t|times?|dates?|datum|time ?stamp|date ?time|step|period|zeit"
_WHOLE += "|days|weeks|months|years|hours|year ?week"
_DATE_WORDS = "dates?|datetime|dt|ds|\\w*datum|fecha|dato|yyyymm(?:dd)?"
_TIME_WORDS = f"{_WHOLE}|{_DATE_WORDS}|time ?step|elapsed|epoch|unix|ts|seconds?|secs?|minutes?|season|fy|"
_TIME_WORDS += "(?:year|yr)(?:mon|month|mo|qtr|quarter)|yyyyww|uhrzeit|tiempo|temps|tempo|tid|\\w+woche"
_UNITS = "[mun]?s|secs?|seconds|mins?|minutes|h|hrs?|hours|d|days|weeks|months|y|yrs?|years|utc"
_SERIES = (
    "location|region|country|province|county|district|city|town|place|entity|site|station|sensor|device|"
)
_SERIES += "series|variable|indicator|ticker|symbol|species|subject|patient|individual|group|replicate|chain"
# These may also describe one series' rows, as its state or a code for its quality does.
_LABELS = f"{_SERIES}|id|name|code|state|area|geo|fips|age|channel|unit|run|trial|store|product|sex"


@functools.lru_cache(maxsize=1024)
def part_of(name: str) -> str | None:
    """The part of a time that a column is named for, such as "week"."""
    text = " ".join(name_words(name))
    if re.fullmatch(_PARTS["day of the year"], text):
        return "day of the year"
    fitting = (part for part, words in _PARTS.items() if re.fullmatch(f"{_BEFORE}(?:{words}){_AFTER}", text))
    return next(fitting, None)


def may_be_part(name: str, part: str) -> bool:
    """Whether a name fits a part, once the larger parts have been found."""
    return part_of(name) == part or bool(
        re.fullmatch(_SHORT_PARTS.get(part, "$."), " ".join(name_words(name)))
    )


def is_time_name(name: str) -> bool:
    """Whether the whole name is that of a time."""
    return bool(part_of(name) or re.fullmatch(_WHOLE, " ".join(name_words(name))))


def is_time_with_unit(name: str) -> bool:
    """Such as time_s and elapsed_ms."""
    pattern = f"(?:t|time|elapsed|zeit)(?: in)? (?:{_UNITS})|elapsed(?: time)?"
    return bool(re.fullmatch(pattern, " ".join(name_words(name))))


def is_clock_name(name: str) -> bool:
    """Whether a column is called as a time of day is."""
    pattern = "(?:local )?(?:time|clock|zeit|uhrzeit|hhmm|hrmn|utc|ora)(?: .*)?"
    return bool(re.fullmatch(pattern, " ".join(name_words(name)))) or part_of(name) == "hour"


def is_also_a_quantity(name: str) -> bool:
    """Such as T for a temperature, and mm or kW for a unit."""
    return bool(re.match(r"T\b", name)) or name_words(name) in (("mm",), ("kw",))


@functools.lru_cache(maxsize=1024)
def mentions_time(name: str) -> bool:
    """Whether a name starts or ends with a word for time, as time_s does, and is not a rate's."""
    words = name_words(name)
    if (
        not words
        or {"per", "this", "last", "zone", "%"} & set(words)
        or any(word.isdigit() for word in words)
    ):
        return False
    if {"day", "week"} <= set(words):
        return False
    ends = (words[0], words[-1])
    return is_time_name(name) or any(part_of(word) or re.fullmatch(_TIME_WORDS, word) for word in ends)


def mentions(name: str, unit: str) -> bool:
    """Whether a name speaks of a "date", or of a part such as "week", anywhere in it."""
    if unit == "date":
        is_bound = re.search(
            r"(?:week|month|period) (?:end|start|begin|commenc|of)", " ".join(name_words(name))
        )
        return bool(is_bound) or any(re.fullmatch(_DATE_WORDS, word) for word in name_words(name))
    stems = {"week": "week(?!ly|day)|woche|yyyyww", "month": "month(?!ly)|yyyymm", "year": "year|season|^fy"}
    is_within = re.search(stems.get(unit, unit), plain_name(name))
    return bool(is_within) or any(part_of(word) == unit for word in name_words(name))


def is_label_name(name: str) -> bool:
    """Whether a column is called as those are that tell series apart."""
    words = name_words(name)
    return bool(words) and bool(re.fullmatch(_LABELS, words[-1]))


def is_series_name(name: str) -> bool:
    """Whether a name, such as station_id, shows several series even though no time comes twice."""
    return bool(re.fullmatch(f"id|(?:{_SERIES})(?: ?(?:id|name|code|no))?", " ".join(name_words(name))))


def week_system(names: list[str]) -> str | None:
    """That which the names state, if any."""
    text = " ".join(word for name in names for word in name_words(name))
    if re.search(r"\biso", text):
        return "iso"
    return "mmwr" if re.search(r"\b(?:mmwr|epi)", text) else None
