"""Times that count from 1970, as the dates that they stand for."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from xmed._cohort.durations import SECONDS, unit_name

EPOCH = "1970-01-01"
_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_FEWEST_YEARS = 3
_ORIGIN = re.compile(rf"{EPOCH}(?: in the (\w+) calendar)?")


def days_in(unit: str, calendar: str | None) -> float:
    """A year is the calendar's own, and a month a twelfth of it."""
    year = _DAYS_IN_YEAR.get(calendar or "", SECONDS["year"] / SECONDS["day"])
    return {"year": year, "month": year / 12}.get(unit, SECONDS[unit] / SECONDS["day"])


def is_dated(units: str, origin: str) -> bool:
    return bool(unit_name(units) and _ORIGIN.fullmatch(origin))


def year_in(units: str, origin: str) -> float:
    """The length of a year; 0 unless the times are dates."""
    unit, found = unit_name(units), _ORIGIN.fullmatch(origin)
    return days_in("year", found[1]) / days_in(unit, found[1]) if unit and found else 0.0


def as_dates(times: Sequence[float] | np.ndarray, units: str, origin: str) -> np.ndarray:
    """NumPy's, or cftime's in a model's calendar. The times must be `is_dated`."""
    unit, found = unit_name(units), _ORIGIN.fullmatch(origin)
    assert unit and found
    days = np.asarray(times, float) * days_in(unit, found[1])
    milliseconds = np.rint(1000 * SECONDS["day"] * days).astype(np.int64)
    if not found[1]:
        return np.datetime64(EPOCH, "us") + milliseconds.astype("timedelta64[ms]")
    import cftime

    return np.asarray(cftime.num2date(milliseconds, f"milliseconds since {EPOCH}", found[1]))


def time_of(date: object, units: str, origin: str) -> float:
    """The inverse of `as_dates`, in a model's calendar. ValueError if it has no such day."""
    import cftime

    unit, found = unit_name(units), _ORIGIN.fullmatch(origin)
    assert unit and found
    year, month, day, hour, minute, second = [*map(int, re.findall(r"\d+", str(date))), 0, 0, 0][:6]
    dated = cftime.datetime(year, month, day, hour, minute, second, calendar=found[1])
    return float(cftime.date2num(dated, f"days since {EPOCH}", found[1])) / days_in(unit, found[1])


def date_texts(times: Sequence[float] | np.ndarray, units: str, origin: str) -> list[str]:
    """With the clock unless all are at midnight or days apart, and as much as tells them apart."""
    texts = [str(each).replace("T", " ") for each in as_dates(times, units, origin)]
    days = np.diff(np.unique(times)) * days_in(str(unit_name(units)), None)
    is_daily = all(text[11:16] == "00:00" for text in texts) or (len(days) and days.min() > 27)
    for length in (10, 16, 19) if is_daily else (16, 19):
        if len({text[:length] for text in texts}) == len(set(texts)):
            return [text[:length] for text in texts]
    return texts


def date_ticks(start: float, stop: float, units: str, origin: str) -> tuple[np.ndarray, list[str]]:
    """A few times for an axis, with their labels: round years, if it spans several."""
    year = year_in(units, origin)
    if (span := (stop - start) / year) < _FEWEST_YEARS:
        times, day = np.linspace(start, stop, 7)[1::2], 1 / days_in(str(unit_name(units)), None)
        times = np.round(times / day) * day if stop - start > 6 * day else times
        return times, date_texts(times, units, origin)
    step = next(
        n * 10**power for power in range(12) for n in (1, 2, 5) if span <= 6 * n * 10**power
    )
    years = np.arange(np.ceil((1970 + start / year) / step) * step, 1970 + stop / year, step)
    return (years - 1970) * year, [f"{each:.0f}" for each in years]
