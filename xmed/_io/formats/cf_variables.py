"""Find the ids, times, outcomes and covariates among the variables of a dataset."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xmed._cohort.calendars import EPOCH, days_in
from xmed._cohort.durations import SECONDS
from xmed._core.errors import InputError, listed, unknown_name
from xmed._io import chunks as roles
from xmed._io.cells import is_text, present, to_arrow, without_missing
from xmed._io.chunks import Chunk, NameIndex, import_extra
from xmed._io.dates import is_date
from xmed._io.definition.marks import BASELINE
from xmed._io.options import ReadOptions, flag

ID_NAMES = ("id", "subject")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")  # its numbers are codes (CF 3.5)
_UNLISTED = 8  # codes that a variable may have beyond its flag_values
_DEPTH_NAMES = ("z", "depth", "altitude")
_WATER_OR_AIR_PRESSURE = ("dbar", "decibar", "decibars", "hPa", "Pa", "mbar", "millibar")
OUT_OF_RANGE = "Values outside their variable's valid range were treated as missing"


def _are_codes(variable: xr.Variable, cells: pa.ChunkedArray) -> bool:
    """An amount may list flags too, for its few special values."""
    attrs = variable.attrs
    if "flag_values" in attrs and "flag_masks" not in attrs:
        return len(cells.unique()) <= np.size(attrs["flag_values"]) + _UNLISTED
    return bool(attrs.keys() & _FLAGS)


@dataclass(frozen=True)
class View:
    """Finds a dataset's variables by the user's names, and turns their cells into chunks."""

    dataset: xr.Dataset
    source: str
    read_options: ReadOptions
    is_stored: bool = False  # as in a file: dates are still numbers
    is_copy: bool = False  # of a remote or packed file, and gone once it is closed
    notes: Sequence[str] = ()  # warnings from opening it

    @cached_property
    def _names(self) -> tuple[list[Hashable], NameIndex]:
        known = list(dict.fromkeys([*self.dataset.variables, *self.dataset.dims]))
        return known, NameIndex([str(each) for each in known], self.source)

    @cached_property
    def bounds(self) -> set[Hashable]:
        """The variables that hold the edges of another's cells (CF 7.1)."""
        variables = self.dataset.variables
        marked = {
            str((each.encoding | each.attrs).get(key))
            for each in variables.values()
            for key in ("bounds", "climatology")
        }
        return {n for n in variables if n in marked or str(n).endswith(("_bnds", "_bounds"))}

    def find(self, name: str) -> Hashable:
        known, index = self._names
        position = index.find(name)
        if position is None:
            raise unknown_name("variable", name, known)
        return known[position]

    def variable(self, name: Hashable) -> xr.Variable:
        variables = self.dataset.variables
        return variables[name] if name in variables else self.dataset[name].variable

    def on(self, *dims: Hashable) -> list[Hashable]:
        variables = self.dataset.variables.items()
        along = (n for n, v in variables if set(v.dims) == set(dims) and v.dtype.kind != "V")
        return [name for name in along if name not in self.bounds]

    def with_id_role(self) -> list[Hashable]:
        """The variables that CF marks as ids, a station's or trajectory's before a profile's."""
        variables = self.dataset.variables.items()
        role = {n: str(v.attrs.get("cf_role")) for n, v in variables if v.ndim == 1}
        marked = [name for name in role if role[name].endswith("_id")]
        return sorted(marked, key=lambda name: role[name] == "profile_id")

    def time(self, candidates: Sequence[Hashable]) -> Hashable:
        if self.read_options.time is not None:
            return self.find(self.read_options.time)
        for fits in (self._is_called_time, self.holds_dates, self._is_depth):
            found = list(dict.fromkeys(filter(fits, candidates)))
            if fits == self.holds_dates and len(found) > 1:  # the others are then data
                candidates, found = found, [n for n in found if n in self.dataset.coords]
                if len(found) != 1:
                    break
            if found:
                return found[0]
        raise InputError(
            f"Name the variable of {self.source} that orders the readings with {flag('time')}. "
            f"Choose from: {listed(candidates, 20)}."
        )

    def _is_called_time(self, name: Hashable) -> bool:
        attrs = self.variable(name).attrs
        return "time" in (str(name).lower(), attrs.get("standard_name")) or attrs.get("axis") == "T"

    def holds_dates(self, name: Hashable) -> bool:
        variable = self.variable(name)
        decoded = variable.dtype.kind == "M" or " since " in str(variable.encoding.get("units"))
        return decoded or counts_from_date(variable) or self._calendar(name) is not None

    def _calendar(self, name: Hashable) -> str | None:
        return calendar_of(self.variable(name), self.is_stored)

    @property
    def _time_unit(self) -> str:
        return self.read_options.time_unit or "day"

    def _is_depth(self, name: Hashable) -> bool:
        """A pressure must show that it is a vertical coordinate, and not that of blood."""
        attrs = self.variable(name).attrs
        names = {str(name).lower(), attrs.get("standard_name")}
        vertical = name in self.dataset.coords or attrs.get("units") in _WATER_OR_AIR_PRESSURE
        marked = attrs.get("axis") == "Z" or "positive" in attrs
        return marked or bool(names & {*_DEPTH_NAMES}) or ("pressure" in names and vertical)

    def values(self, candidates: Sequence[Hashable]) -> dict[str, Hashable]:
        if self.read_options.values:
            named = {name: self.find(name) for name in self.read_options.values}
            for name in self.bounds.intersection(named.values()):
                raise InputError(f"{name!r} of {self.source} holds bounds, and is no outcome.")
            return named
        variables = self.dataset.variables
        texts = (str(each.attrs.get("ancillary_variables", "")) for each in variables.values())
        ancillary = set(" ".join(texts).split())
        numeric = (name for name in candidates if variables[name].dtype.kind in "iufb")
        return {str(n): n for n in numeric if n not in ancillary and not self.holds_dates(n)}

    def cells(
        self, name: Hashable, part: xr.Variable, *, is_time: bool = False
    ) -> tuple[pa.Array, int]:
        """A part of a variable, flattened, and how many of its values were out of range."""
        values, what = values_of(part), f"{name!r} of {self.source}"
        calendar, units = self._calendar(name), part.attrs.get("units")
        if calendar and is_time:
            values = as_elapsed(values, units, calendar, self._time_unit, what)
        elif calendar:
            values = as_written(values, units, calendar)
        elif self.is_stored and values.array.dtype.kind in "iuf" and counts_from_date(part):
            values = values._replace(array=as_dates(values, part, what))
        array, missing = values.array.ravel(), values.missing.ravel()
        cells = to_arrow(array)
        if missing.any():
            cells = pc.if_else(missing, None, cells)
        if is_text(cells):
            cells = without_missing(cells, self.read_options, typed=True)
        return cells, values.out_of_range

    def chunk(
        self,
        columns: dict[str, tuple[pa.Array, int]],
        rows: Any,
        keys: dict[str, Hashable],
        times: Collection[str] = (roles.WHEN, roles.ORIGIN),
    ) -> Chunk:
        """`columns` are as `cells` gives them, and `keys` says which variable each is from."""
        table = pa.table({role: cells for role, (cells, _) in columns.items()})
        units = {
            role: self._units(key, role in times)
            for role, key in keys.items()
            if not is_date(table[role])
        }
        place = f"{self.source} from {rows[0] if len(rows) else 0}"
        counts = {role: columns[role][1] for role in keys}
        return Chunk(
            table,
            rows,
            self.source,
            "position",
            names={role: str(key) for role, key in keys.items()},
            units=units,
            categories=[
                str(key)
                for role, key in keys.items()
                if _are_codes(self.variable(key), table[role])
            ],
            notes=self.notes,
            blanked={(OUT_OF_RANGE, str(keys[r]), place): n for r, n in counts.items() if n},
        )

    def _units(self, name: Hashable, is_time: bool) -> str:
        if calendar := self._calendar(name):
            return counted_in(calendar, self._time_unit) if is_time else ""
        return str(self.variable(name).attrs.get("units") or "")

    def with_fixed_origin(self, chunk: Chunk, column: str, time: Hashable) -> Chunk:
        """An origin that is one date of the times' own calendar becomes a column of numbers."""
        date = self.read_options.origin_column or ""
        calendar = self._calendar(time) if re.match(r"\d{4}-\d\d-\d\d", date) else None
        if calendar is None or self.has(date):
            return chunk
        zeros = Values(np.zeros(len(chunk)), np.zeros(len(chunk), bool), 0)
        what, unit = f"The origin {date!r}", self._time_unit
        start = as_elapsed(zeros, f"days since {date}", calendar, unit, what)
        return replace(chunk, table=chunk.table.append_column(column, pa.array(start.array)))

    def subjects(
        self,
        dim: Hashable,
        structure: set[Hashable],
        time: Hashable,
        changing: Collection[Hashable],
    ) -> Chunk:
        """The ids and covariates along `dim`. With none named, every variable there is one."""
        read_options = self.read_options
        own = [name for name in self.on(dim) if name not in structure]
        key = self._id(dim, own, structure)
        ids = self.cells(key, self.variable(key))[0]
        known = ids.filter(present(ids))
        distinct = len(known.unique()) == len(known)
        if not distinct and read_options.subject is None:
            raise InputError(
                f"{key!r} of {self.source} repeats ids. Name it with {flag('subject')} to pool "
                f"them, or name the dimension {dim!r} to number the subjects."
            )
        keys = {roles.COVARIATE + str(name): name for name in own if name != key and distinct}
        asked = {roles.COVARIATE + n: self.find(n) for n in read_options.covariates if self.has(n)}
        asked = {role: name for role, name in asked.items() if name not in changing}
        if read_options.where or BASELINE in read_options.covariates:  # to be chosen from later
            keys = {role: name for role, name in keys.items() if name not in asked.values()} | asked
        elif read_options.covariates:
            keys = asked
        if read_options.origin_column and self.has(read_options.origin_column):
            keys[roles.ORIGIN] = self.find(read_options.origin_column)
        for name in keys.values():
            self.require_dims(name, [{dim}], "one value for each subject")
        columns = {
            role: self.cells(name, self.variable(name), is_time=role == roles.ORIGIN)
            for role, name in keys.items()
        }
        chunk = self.chunk(
            {roles.ID: (ids, 0), **columns}, range(len(ids)), {roles.ID: key, **keys}
        )
        chunk = self.with_fixed_origin(chunk, roles.ORIGIN, time)
        numbered = key not in self.dataset.variables
        return replace(chunk, header=[str(name) for name in own], numbered=numbered)

    def has(self, name: str) -> bool:
        known, index = self._names
        position = index.find(name)
        return position is not None and known[position] in self.dataset.variables

    def _id(self, dim: Hashable, own: list[Hashable], structure: set[Hashable]) -> Hashable:
        if self.read_options.subject is None:
            marked = [name for name in self.with_id_role() if name in own]
            named = [name for name in own if str(name).lower() in ID_NAMES]
            return [*marked, *named, dim][0]
        key = self.find(self.read_options.subject)
        if key in structure:
            return dim
        self.require_dims(key, [{dim}], "one id for each subject")
        return key

    def require_dims(self, name: Hashable, allowed: list[set[Hashable]], what: str) -> None:
        dims = self.variable(name).dims
        if set(dims) not in allowed:
            raise InputError(f"{name!r} of {self.source} lies along {dims}, but should be {what}.")


# --- A CF variable's values: which are missing (CF 2.5.1), unpacking (8.1) and dates (4.4).

# What netCDF leaves in cells that were never written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_PACKING = (("scale_factor", 1), ("add_offset", 0))
_NOT_A_TIME = np.iinfo(np.int64).min  # as xarray writes it


class Values(NamedTuple):
    array: np.ndarray
    missing: np.ndarray
    out_of_range: int  # how many are missing for that reason alone


def counts_from_date(variable: xr.Variable) -> bool:
    return " since " in str(variable.attrs.get("units", ""))


def values_of(variable: xr.Variable) -> Values:
    """Works on a variable as it is stored, and on one that xarray has decoded.

    xarray ignores valid ranges and default fill values.
    """
    array, attrs = np.asarray(variable.values), variable.attrs
    marks = [*np.ravel(attrs.get("_FillValue", ())), *np.ravel(attrs.get("missing_value", ()))]
    if array.dtype.kind not in "iuf":
        texts = [mark for mark in marks if isinstance(mark, str | bytes)]
        return Values(array, np.isin(array, texts) if texts else np.zeros(array.shape, bool), 0)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    stored, kind = _as_stored(array, variable.encoding)
    missing = np.isnan(array) if array.dtype.kind == "f" else array == _NOT_A_TIME
    has_fill = "_FillValue" in attrs or variable.encoding.get("_FillValue") is not None
    # In memory, an integer is never a leftover.
    if not has_fill and (kind.kind == "f" or "source" in variable.encoding):
        marks += [_DEFAULT_FILLS[kind.str[1:]]] if kind.str[1:] in _DEFAULT_FILLS else []
    for mark in _numbers(marks, kind):
        missing |= stored == mark
    unsigned = str((variable.encoding | attrs).get("_Unsigned")).lower() == "true"
    if unsigned and array.dtype.kind == "i":
        array = stored = array.view(f"u{array.itemsize}")
    if "scale_factor" in attrs or "add_offset" in attrs:
        scale, offset = (np.ravel(attrs.get(*each))[0] for each in _PACKING)
        # CF gives unpacked values the type of these attributes.
        given = (np.asarray(attrs[key]).dtype for key, _ in _PACKING if key in attrs)
        exact = np.result_type(np.float32, array.dtype, *given)
        array = array.astype(exact) * exact.type(scale) + exact.type(offset)
    invalid = _outside_range(stored, array, kind, attrs, unsigned) & ~missing
    return Values(array, missing | invalid, int(invalid.sum()))


def _as_stored(array: np.ndarray, encoding: dict[Any, Any]) -> tuple[np.ndarray, np.dtype]:
    """The numbers in the file and their type, if xarray has unpacked them."""
    if not any(key in encoding for key, _ in _PACKING):
        return array, array.dtype
    kind = np.dtype(encoding.get("dtype", array.dtype))
    scale, offset = (np.ravel(encoding.get(*each))[0] for each in _PACKING)
    stored = (array.astype(np.float64) - offset) / scale
    return (stored.astype(kind) if kind.kind == "f" else np.rint(stored)), kind


def _numbers(attribute: Any, kind: np.dtype) -> list[Any]:
    """An attribute's numbers, rounded as the variable's own floats are."""
    numbers = [each for each in attribute if not isinstance(each, str | bytes)]
    with np.errstate(over="ignore"):
        return [kind.type(each) for each in numbers] if kind.kind == "f" else numbers


def _outside_range(
    stored: np.ndarray, unpacked: np.ndarray, kind: np.dtype, attrs: dict[Any, Any], unsigned: bool
) -> np.ndarray:
    outside = np.zeros(stored.shape, bool)
    both = np.ravel(attrs.get("valid_range", ()))
    limits = both if len(both) == 2 else (attrs.get("valid_min", ()), attrs.get("valid_max", ()))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        for number in _numbers(np.ravel(limit), kind):
            if unsigned and number.dtype.kind == "i":
                number = number.astype(f"u{number.itemsize}")
            # Limits are in packed numbers, but floats beside packed integers cannot be meant so.
            in_floats = number.dtype.kind == "f" and kind.kind != "f"
            outside |= beyond(unpacked if in_floats else stored, number)
    return outside


def as_dates(values: Values, variable: xr.Variable, what: str) -> np.ndarray:
    """The dates that numbers with units such as "days since 2020-01-01" stand for."""
    attrs = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    dates = np.full(values.array.shape, np.datetime64("NaT", "us"))
    if values.missing.all():
        return dates
    numbers = xr.Dataset({"time": ("cell", values.array[~values.missing], attrs)})
    try:
        known = xr.decode_cf(numbers, decode_timedelta=False)["time"].values
    except (ValueError, OverflowError):
        raise InputError(
            f"{what} cannot be read as dates in {attrs['units']!r}. Open the file with "
            "xarray.open_dataset(..., decode_times=False) to use its times as numbers."
        ) from None
    if known.dtype.kind == "O":
        known = np.array([each.isoformat() for each in known], dates.dtype)  # as after 2262
    dates[~values.missing] = known
    return dates


# --- Dates in the calendars of climate models (CF 4.4.1), which only cftime can hold.

_USUAL = ("standard", "gregorian", "proleptic_gregorian")
_ALIASES = {"365_day": "noleap", "366_day": "all_leap"}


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
    return f"{unit}s since {EPOCH} in the {calendar} calendar"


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
            days[~missing] = cftime.date2num(known, f"days since {EPOCH}", calendar)
        else:
            zero, one = cftime.num2date([0, 1], units, calendar)
            start = cftime.date2num(zero, f"days since {EPOCH}", calendar)
            seconds = known.astype(np.float64) * (one - zero).total_seconds()
            days[~missing] = start + seconds / SECONDS["day"]
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{what} cannot be read as dates of the {calendar} calendar: {error}. Correct it, or "
            "open the file with xarray.open_dataset(..., decode_times=False) to use its numbers."
        ) from None
    return Values(days / days_in(unit, calendar), missing, values.out_of_range)


def as_written(values: Values, units: Any, calendar: str) -> Values:
    """The dates as text, which is how a covariate keeps them."""
    cftime = import_extra("cftime", "netcdf", f"the {calendar} calendar")
    missing = values.missing | pd.isna(values.array)
    known, texts = values.array[~missing], np.full(missing.shape, "", object)
    dates = known if known.dtype.kind == "O" else cftime.num2date(known, units, calendar)
    texts[~missing] = [str(date) for date in dates]
    return Values(texts, missing, values.out_of_range)
