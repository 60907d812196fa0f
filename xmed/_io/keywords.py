"""The keywords that `ingest`, `from_dataframe` and `from_xarray` all take."""

from __future__ import annotations

import datetime
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import ParamSpec, TypedDict, TypeVar

from xmed._core.errors import suggesting_keywords
from xmed._io.options import (
    Bounds,
    DateOrder,
    DecimalMark,
    PresetName,
    ReadOptions,
    StrayQuotes,
    TextValues,
)
from xmed._io.source import Tables

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made")

Names = Hashable | Iterable[Hashable]
Marks = str | float | Iterable[str | float]
Patterns = str | int | Iterable[str | int]
VisitTime = str | float | datetime.timedelta


class ReadKeywords(TypedDict, total=False):
    subject: Hashable
    time: Hashable
    values: Names
    covariates: Names
    categorical: Names
    covariate_table: Tables | None
    covariate_key: Hashable
    preset: PresetName | None
    origin: Hashable
    origin_event: Patterns
    flags: Mapping[str, Patterns] | None
    flags_up_to_origin: bool
    where: str | Sequence[str] | None
    keep_baselines: bool
    time_unit: str | None
    visit_times: Mapping[str, VisitTime] | None
    timezone: str | datetime.tzinfo | None
    date_order: DateOrder | None
    wide: bool
    code: Hashable
    code_value: Hashable
    code_unit: Hashable
    same_units: Mapping[str, str] | None
    missing: Marks
    not_missing: Marks
    bounds: Bounds | None
    text_values: TextValues | None
    decimal: DecimalMark | None
    separator: str | None
    encoding: str | None
    stray_quotes: StrayQuotes | None
    skip_rows: int | Iterable[int]
    sheet: str | None
    storage_options: Mapping[str, object] | None


def taking_read_keywords(function: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """Spell out the function's last parameter, `**keywords`, for `help` and for completion."""
    signature, usual = inspect.signature(function), ReadOptions()
    *parameters, _ = signature.parameters.values()
    for name, kind in ReadKeywords.__annotations__.items():
        default = getattr(usual, name)
        default = None if default == {} or name == "where" else default
        keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        parameters.append(keyword.replace(annotation=kind.__forward_arg__))
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return suggesting_keywords(function)
