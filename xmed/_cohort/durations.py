"""Lengths of time, such as "90D" or a timedelta, as numbers in a chosen unit."""

import datetime
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xmed._core.errors import InputError, listed

_DAY = 86_400.0
SECONDS = {
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3_600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.25 * _DAY / 12,
    "year": 365.25 * _DAY,
}
_IN_FILES_ONLY = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "quarter": SECONDS["year"] / 4,
    "half-year": SECONDS["year"] / 2,
}
# A bare "m" is left out: it is minutes to some people and months to others.
_SHORT = {
    "millisecond": "ms msec",
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "month": "mo mos mon mons",
    "year": "y yr yrs",
}
_SPELLINGS = {
    spelling: unit
    for unit, short in _SHORT.items()
    for spelling in (unit, f"{unit}s", *short.split())
}
_TERM = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]+)[\s,]*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"([+-]?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_ISO = re.compile(r"p(?:([\d.]+)y)?(?:([\d.]+)m)?([\d.wd]*)(?:t([\d.hms]+))?")


def unit_name(spelling: object) -> str | None:
    """The singular name of a unit of time, or None if it is not one."""
    return _SPELLINGS.get(str(spelling).strip().lower())


def seconds_per(spelling: str) -> float | None:
    """The length of a unit that a file may count time in, such as "hours since 2020-01-01"."""
    name = spelling.lower().partition(" since ")[0].strip()
    return SECONDS.get(unit_name(name) or "") or _IN_FILES_ONLY.get(name.removesuffix("s"))


def seconds_in(text: str) -> float | None:
    """The length of "90D", "1 day 06:00:00" or "P2W", or None if it is not a duration."""
    text = text.strip().lower()
    if iso := _ISO.fullmatch(text):
        years, months, days, clock = iso.groups("")
        text = (years and f"{years}y") + (months and f"{months}mo") + days
        text += clock.replace("m", "min")
    total, position = 0.0, 0
    while term := _TERM.match(text, position):
        if term[2] not in _SPELLINGS:
            return None
        total += float(term[1]) * SECONDS[_SPELLINGS[term[2]]]
        position = term.end()
    if rest := _CLOCK.fullmatch(text, position):
        length = int(rest[2]) * 3_600 + int(rest[3]) * 60 + float(rest[4] or 0)
        return total - length if rest[1] == "-" else total + length
    return total if text and position == len(text) else None


def to_time_units(quantity: object, units: str | None, what: str) -> float:
    """`quantity` as a number in `units`. `what` names it in errors."""
    if isinstance(quantity, Real) and not isinstance(quantity, bool | np.timedelta64):
        return float(quantity)
    if isinstance(quantity, str):
        try:
            return float(quantity)
        except ValueError:
            pass
    seconds = _seconds(quantity)
    if seconds is None or not np.isfinite(seconds):
        raise InputError(
            f"{what} must be a number or a duration such as '90D', '6 months' or '2y', not "
            f"{quantity!r}. The units are {listed(SECONDS, 8)}."
        )
    unit = unit_name(units)
    if unit is None:
        known = f"are in {units!r}" if units else "are plain numbers with no unit"
        raise InputError(
            f"{what} is the duration {quantity!r}, but the cohort's times {known}. Give a number, "
            "or name the unit with --time-unit (time_unit=) when you read the data."
        )
    return seconds / SECONDS[unit]


def to_time_point(quantity: object, time: Mapping[Any, Any], what: str) -> float:
    """Like `to_time_units`, but a date counts from the origin in the attributes `time`."""
    dated = isinstance(quantity, datetime.date | np.datetime64) or hasattr(quantity, "calendar")
    if dated or (isinstance(quantity, str) and _ISO_DATE.match(quantity)):
        if not _ISO_DATE.match(str(time.get("origin"))):
            raise InputError(
                f"{what} is the date {quantity}, but it needs a number or a duration. Dates suit "
                "the domain and grid of a cohort whose origin is 'calendar' or one date."
            )
        try:
            if time["origin"].endswith("calendar"):
                from xmed._cohort.calendars import time_of

                return time_of(quantity, time["units"], time["origin"])
            quantity = pd.to_datetime(quantity, utc=True) - pd.to_datetime(time["origin"], utc=True)
        except ValueError:
            raise InputError(f"{what} has {quantity!r}, which is not a date.") from None
    return to_time_units(quantity, time.get("units"), what)


def _seconds(quantity: object) -> float | None:
    if isinstance(quantity, str):
        return seconds_in(quantity)
    if isinstance(quantity, np.timedelta64):
        unit = np.datetime_data(quantity.dtype)[0]
        if unit == "generic" or np.isnat(quantity):
            return None
        if unit in ("Y", "M"):
            return float(quantity / np.timedelta64(1, "M")) * SECONDS["month"]
        return float(quantity / np.timedelta64(1, "s"))
    if isinstance(quantity, datetime.timedelta | pd.Timedelta):
        return quantity.total_seconds()
    return None
