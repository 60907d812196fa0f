"""Dates in the calendars of climate models (CF 4.4.1), which only cftime can hold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.durations import SECONDS
from xmed._core.errors import InputError
from xmed._io.chunks import import_extra
from xmed._io.formats.cf_values import Values, counts_from_date

_EPOCH = "1970-01-01"
_USUAL = ("standard", "gregorian", "proleptic_gregorian")
_ALIASES = {"365_day": "noleap", "366_day": "all_leap"}
_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}


def calendar_of(variable: xr.Variable, is_stored: bool) -> str | None:
    """None unless the variable holds dates that NumPy cannot."""
    if variable.dtype.kind == "O" and variable.size:
        first = variable[(slice(1),) * variable.ndim].values.ravel()
        dates = first if not pd.isna(first).all() else variable.values.ravel()
        return next((getattr(each, "calendar", None) for each in dates[~pd.isna(dates)]), None)
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    if is_stored and counts_from_date(variable) and calendar not in _USUAL:
        return _ALIASES.get(calendar, calendar)
    return None


def counted_in(calendar: str, unit: str) -> str:
    return f"{unit}s since {_EPOCH} in the {calendar} calendar"


def as_elapsed(values: Values, units: Any, calendar: str, unit: str, what: str) -> Values:
    """The time since 1970, in years and months of the calendar's own length.

    `values` are dates, or numbers in `units`.
    """
    cftime = import_extra("cftime", "netcdf", f"the {calendar} calendar")
    missing = values.missing | pd.isna(values.array)
    known, days = values.array[~missing], np.full(missing.shape, np.nan)
    try:
        if values.array.dtype.kind == "O":
            if others := {getattr(each, "calendar", "no") for each in known} - {calendar}:
                raise ValueError(f"some are in {min(others)} calendar")
            days[~missing] = cftime.date2num(known, f"days since {_EPOCH}", calendar)
        else:
            zero, one = cftime.num2date([0, 1], units, calendar)
            start = cftime.date2num(zero, f"days since {_EPOCH}", calendar)
            seconds = known.astype(np.float64) * (one - zero).total_seconds()
            days[~missing] = start + seconds / SECONDS["day"]
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{what} cannot be read as dates of the {calendar} calendar: {error}. Correct it, or "
            "open the file with xarray.open_dataset(..., decode_times=False) to use its numbers."
        ) from None
    year = _DAYS_IN_YEAR.get(calendar, SECONDS["year"] / SECONDS["day"])
    length = {"year": year, "month": year / 12}.get(unit, SECONDS[unit] / SECONDS["day"])
    return Values(days / length, missing, values.out_of_range)


def as_written(values: Values, units: Any, calendar: str) -> Values:
    """The dates as text, which is how a covariate keeps them."""
    cftime = import_extra("cftime", "netcdf", f"the {calendar} calendar")
    missing = values.missing | pd.isna(values.array)
    known, texts = values.array[~missing], np.full(missing.shape, "", object)
    dates = known if known.dtype.kind == "O" else cftime.num2date(known, units, calendar)
    texts[~missing] = [str(date) for date in dates]
    return Values(texts, missing, values.out_of_range)
