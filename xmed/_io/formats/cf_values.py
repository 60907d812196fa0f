"""A CF variable's values: which are missing (CF 2.5.1), unpacking (8.1) and dates (4.4)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmed._core.errors import InputError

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
