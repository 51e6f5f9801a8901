"""What a column's name says about its use. A name alone never makes a column the time."""

import functools
import itertools
import re
import unicodedata

from jaxpf.io.cells import COMPACT_DATE, YEAR, is_date, is_year

_PARTS = {
    "day of the year": "doy|yday|jday|day ?of ?(?:the )?year|julian(?: day)?|year ?day",
    "year": "year|yr|yyyy|jahr|année|annee|año|anio|anno|ano|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|maand",
    "week": "week|wk|woche|kw|kalenderwoche|semaine|semana",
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
_CLOCKS = "time|clock|zeit|uhrzeit|hhmm|hrmn|utc|ora"
_UNITS = "[mun]?s|secs?|seconds|mins?|minutes|h|hrs?|hours|d|days|weeks|months|y|yrs?|years|utc"
_SERIES = "chain|location|region|country|province|county|district|city|town|place|entity|site|station|sensor|"
_SERIES += "device|series|variable|indicator|ticker|symbol|species|subject|patient|individual|group|replicate"
# These may also describe one series' rows, as its state or a code for its quality does.
_LABELS = f"{_SERIES}|id|name|code|state|area|geo|fips|age|channel|unit|run|trial|store|product|sex"


@functools.lru_cache(maxsize=1024)
def plain_name(name: str) -> str:
    """A column's name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@functools.lru_cache(maxsize=1024)
def _words(name: str) -> str:
    """The words of a name such as week_ending or WeekEnding, spaced, and without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+|%", re.sub(r"(?<=.)[(\[].*", "", plain_name(spaced))))


def _reads(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, _words(name)))


@functools.lru_cache(maxsize=1024)
def part_of(name: str) -> str | None:
    """The part of a time that a column is named for, such as "week"."""
    fitting = (part for part, words in _PARTS.items() if _reads(name, f"{_BEFORE}(?:{words}){_AFTER}"))
    return next(fitting, None)


def may_be_part(name: str, part: str) -> bool:
    """Whether a name fits a part, once the larger parts have been found."""
    return part_of(name) == part or _reads(name, _SHORT_PARTS[part])


def is_time_name(name: str) -> bool:
    """Whether the whole name is that of a time."""
    return bool(part_of(name)) or _reads(name, _WHOLE)


def is_time_with_unit(name: str) -> bool:
    """Whether a name is like time_s or elapsed_ms."""
    return _reads(name, f"(?:t|time|elapsed|zeit)(?: in)? (?:{_UNITS})|elapsed(?: time)?")


def is_clock_name(name: str) -> bool:
    """Whether a column is called as a time of day is."""
    return part_of(name) == "hour" or _reads(name, f"(local )?({_CLOCKS})( .*)?")


def is_also_a_quantity(name: str) -> bool:
    """Whether a name is like T for a temperature, or mm and kW for units."""
    return bool(re.match(r"T\b", name)) or _reads(name, "mm|kw")


@functools.lru_cache(maxsize=1024)
def mentions_time(name: str) -> bool:
    """Whether a name starts or ends with a word for time, as time_s does, and is not a rate's."""
    words = _words(name).split()
    if {"per", "this", "last", "zone", "%"} & set(words) or {"day", "week"} <= set(words):
        return False
    has_word = any(part_of(word) or _reads(word, _TIME_WORDS) for word in words[:1] + words[-1:])
    return (has_word or is_time_name(name)) and not any(map(str.isdigit, words))


def mentions(name: str, unit: str) -> bool:
    """Whether a name speaks of a "date", or of a part such as "week", anywhere in it."""
    if unit == "date":
        return _reads(name, rf".*(\b({_DATE_WORDS})\b|(week|month|period) (end|start|begin|commenc|of)).*")
    stems = {"week": "week(?!ly|day)|woche|yyyyww", "month": "month(?!ly)|yyyymm", "year": "year|season|^fy"}
    is_within = re.search(stems.get(unit, unit), plain_name(name))
    return bool(is_within) or unit in map(part_of, _words(name).split())


def is_label_name(name: str) -> bool:
    """Whether a column is called as those are that tell series apart."""
    return _reads(name, f"(.* )?({_LABELS})")


def is_series_name(name: str) -> bool:
    """Whether a name, such as station_id, shows several series even though no time comes twice."""
    return _reads(name, f"id|({_SERIES})( ?(id|name|code|no))?")


def is_zone_name(name: str) -> bool:
    """Whether a name is like tz_cd, timezone or utc_offset."""
    return _reads(name, "(tz|time ?zone|zeitzone|(utc|gmt) ?offset)( .*)?")


def week_system(names: list[str]) -> str | None:
    """The system of weeks that some names state, if any."""
    text = " ".join(map(_words, names))
    return "iso" if re.search(r"\biso", text) else "mmwr" if re.search(r"\b(mmwr|epi)", text) else None


def time_axis(names: list[str]) -> dict[int, str]:
    """The times that run across a line of names, by column; none unless there are several."""
    # R and some publishers put letters around them.
    bare = [re.sub(r"^(?:X|YR?|F)_?(?=\d)| ?\[[^\[]*+(?<=\])$", "", name.strip()) for name in names]
    code = re.compile(rf"{YEAR}(?:0[1-9]|1[012])?|2100|{COMPACT_DATE.pattern}")
    found = {column: name for column, name in enumerate(bare) if code.fullmatch(name) or is_date(name)}
    times = list(found.values())
    if len(set(times)) < max(len(times), 2):
        return {}
    if all(map(is_year, times)):
        # Counts may happen to lie among the years, but seldom run as years do.
        steps = [int(later) - int(earlier) for earlier, later in itertools.pairwise(times)]
        is_one_way = min(steps) > 0 or max(steps) < 0
        return found if is_one_way and max(map(abs, steps)) <= (10 if len(steps) > 1 else 1) else {}
    return {} if any(map(is_year, times)) else found
