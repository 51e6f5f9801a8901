"""Local times as UTC, by a zone's offset, its abbreviation or its place."""

import contextlib
import re

import numpy as np

# By the hours ahead of UTC. A name that several zones share has its meaning in North America or Europe.
_NAMES = {0: "Z UTC GMT WET", 1: "BST WEST CET MEZ", 2: "CEST MESZ EET", 3: "EEST", 10: "AEST", 11: "AEDT"}
_NAMES |= {-3: "ADT", -4: "AST EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST AKDT", -9: "AKST"}
_HOURS = {name: str(hours) for hours, names in _NAMES.items() for name in names.split()}
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+]?)(\d\d??):?(\d\d)?(?:\.0)?")
_PLAINLY = re.compile(r"(?:UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d|(?:Africa|America|Asia|Australia|Europe|US)/.+")


def is_zone(text: str) -> bool:
    """Whether text can only be a zone, unlike an offset such as -5."""
    return text in _HOURS or bool(_PLAINLY.fullmatch(text))


def in_utc(local: np.ndarray, zones: list[str]) -> np.ndarray:
    """NaT where a zone is unknown. The rows' order tells the two readings of a repeated hour apart."""
    # Imported here because it is slow to load.
    import pandas as pd

    found = np.full(len(local), np.datetime64("NaT", "us"))
    for name, rows in pd.Series(zones).groupby(np.array(zones, object)).indices.items():
        if offset := _OFFSET.fullmatch(_HOURS.get(name, name)):
            name = f"{offset[1] or '+'}{offset[2]:0>2}:{offset[3] or '00'}"
        # pandas would take a number for a date, and an abbreviation for a place whose clock changes.
        if local.dtype.kind == "M" and (offset or "/" in name):
            with contextlib.suppress(LookupError, ValueError):
                found[rows] = pd.DatetimeIndex(local[rows]).tz_localize(name, "infer").tz_convert(None)
    return found
