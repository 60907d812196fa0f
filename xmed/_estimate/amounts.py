"""An estimate's numbers as text, to as many places as their intervals warrant."""

from __future__ import annotations

import math

import xarray as xr

SMALLEST_PVALUE = 1e-300


def level(result: xr.Dataset) -> str:
    return f"{100 * result.attrs['confidence']:.10g}%"


def is_ratio(result: xr.Dataset) -> bool:
    return bool(result.attrs["scale"] == "log")


def pvalue_text(pvalue: float) -> str:
    if math.isnan(pvalue):
        return ""
    if pvalue <= SMALLEST_PVALUE:
        return f"<{SMALLEST_PVALUE:g}"
    digits = 3 if f"{pvalue:.2g}" == "0.05" else 2  # 0.0496 must not be rounded onto 0.05
    return f"{pvalue:#.{digits}g}"


def p_equals(pvalue: float) -> str:
    text = pvalue_text(pvalue)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def places(width: float) -> int:
    """Decimal places for two or three digits of an interval's width."""
    if not math.isfinite(width) or width <= 0:
        return 3
    return max(0, 2 - math.floor(math.log10(2 * width)))


def digits_for(low: float, high: float, ratio: bool, usual: int | None = None) -> int:
    """The `usual` places, and more where an end would be rounded onto no difference."""
    if math.isinf(low):
        return 0
    digits, null = places(high - low) if usual is None else usual, float(ratio)
    if ratio and low > 0:  # a wide interval's lower end still needs two digits
        digits = max(digits, 1 - math.floor(math.log10(low)))
    for _ in range(3):
        digits += any(end != null and round(end, digits) == null for end in (low, high))
    return digits


def amount(value: float, digits: int) -> str:
    if math.isnan(value):
        return ""
    return f"{value:z,.{digits}f}" if digits <= 8 and abs(value) < 1e12 else f"{value:.3g}"


def with_interval(
    estimate: float, low: float, high: float, ratio: bool, usual: int | None = None
) -> str:
    if math.isnan(estimate):
        return ""
    size = amount(estimate, digits_for(low, high, ratio, usual))
    return f"{size} ({interval(low, high, ratio, usual)})"


def interval(low: float, high: float, ratio: bool, usual: int | None = None) -> str:
    digits = digits_for(low, high, ratio, usual)
    return "" if math.isnan(low) else f"{amount(low, digits)} to {amount(high, digits)}"
