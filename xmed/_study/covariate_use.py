"""How each covariate was adjusted for, in words, and any reason to doubt that it was meant so."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.covariates import (
    FEW,
    READINGS_TO_JUDGE,
    alike_levels,
    are_many_numbers,
    as_category,
    as_numbers,
    behave_like_codes,
    is_category,
    is_named_as_code,
    kind_of,
    likely_marks,
    warning_of_alike_levels,
    warning_of_marks,
)
from xmed._cohort.definition import counted
from xmed._study.groups import MOST_GROUPS
from xmed._study.slices import Factorized, joined_codes, level_codes, merged_levels, over_slices

_NUMBER_AND_UNIT = re.compile(r"[+-]?(0|[1-9]\d*)([.,]\d+)*( ?%| [^\d\s]\S*|[a-z]{2,}|y)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.-]\d\d?[/.-]\d\d")
_MOST_JUDGED = 2**17  # subjects, evenly spread, whose numbers show whether they are codes
_ENDS = 64  # distinct values at each end, among which marks of missing are sought


class _Amounts(NamedTuple):
    """Of a slice of a variable, or of all of it."""

    some: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, name: str, kind: str, step: int, values: np.ndarray, start: int) -> _Amounts:
        numbers = as_numbers(values, kind, name)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        ends = np.union1d(distinct[:_ENDS], distinct[-_ENDS:])
        return cls(numbers[-start % step :: step].copy(), ends)

    @classmethod
    def joined(cls, parts: list[_Amounts]) -> _Amounts:
        some, ends = map(np.concatenate, zip(*parts, strict=True))
        return cls(some, np.unique(ends))


def _some_codes(step: int, values: np.ndarray, start: int) -> Factorized:
    codes, levels = Factorized.of(values)
    return Factorized(codes[-start % step :: step].copy(), levels)


def uses_and_doubts(
    cohort: xr.Dataset, names: Sequence[str], group: Hashable
) -> tuple[dict[str, str], list[str]]:
    """`group` helps to tell codes from amounts. Give None if whole clusters share their group."""
    known = layout.covariates(cohort) | layout.changing_covariates(cohort) | layout.outcomes(cohort)
    variables = {name: cohort[known[name]] for name in names if name in known}  # not a baseline
    kinds = {name: kind_of(variable) for name, variable in variables.items()}
    step = -(-cohort.sizes[layout.SUBJECT] // _MOST_JUDGED)
    wanted = {
        name: (
            variable.variable,
            partial(_Amounts.of, name, kinds[name], step)
            if kinds[name] in "iufmM"
            else partial(_some_codes, step),
        )
        for name, variable in variables.items()
        if variable.dims == (layout.SUBJECT,)
    }
    groups, of_groups = None, []
    if group in layout.covariates(cohort) and any(kinds[name] in "iuf" for name in wanted):
        of_groups = [(layout.find_covariate(cohort, group).variable, partial(_some_codes, step))]
    read = over_slices([*wanted.values(), *of_groups])
    if of_groups and len(merged_levels(read[-1])) <= MOST_GROUPS:
        groups = joined_codes(read[-1])[0]
    uses, found, parts = {}, [], dict(zip(wanted, read, strict=False))
    for name, variable in variables.items():
        kind = kinds[name]
        uses[name] = "a date" if kind == "M" else "an amount" if kind in "iufm" else "levels"
        if name not in parts:
            found += _doubts_along_readings(name, variable[:READINGS_TO_JUDGE], kind)
        elif kind in "iufmM":
            found += _doubts_of_amounts(name, _Amounts.joined(parts[name]), kind, groups)
        else:
            levels = [str(level) for level in merged_levels(parts[name])]
            uses[name] = counted(len(levels), "level")
            found += [] if is_category(variable) else _doubts_of_levels(name, levels)
    return uses, found


def doubts_of_groups(cohort: xr.Dataset, group: str, labels: Sequence[object]) -> list[str]:
    alike = alike_levels(label for label in labels if isinstance(label, str))
    if not alike or is_category(layout.find_any_covariate(cohort, group)):
        return []
    return [warning_of_alike_levels(group, alike)]


def doubts_of_exposure(cohort: xr.Dataset, name: str) -> list[str]:
    variable = layout.find_any_covariate(cohort, name)
    if variable.dims != (layout.SUBJECT,):
        return []
    of_slice = partial(_Amounts.of, name, kind_of(variable), variable.size)
    [parts] = over_slices([(variable.variable, of_slice)])
    return _doubts_of_marks(name, _Amounts.joined(parts).ends, "f")


def _doubts_along_readings(name: str, variable: xr.DataArray, kind: str) -> list[str]:
    """Numbers of visits run evenly from 1, so here only its name makes an amount suspect."""
    if kind in "iuf" and is_named_as_code(name):
        return _doubts_of_amounts(name, _Amounts.of(name, kind, 1, variable.values, 0), kind, None)
    if kind in "iufmM" or is_category(variable):
        return []
    return _doubts_of_levels(name, [str(level) for level in level_codes(variable)[1]])


def _doubts_of_levels(name: str, levels: list[str]) -> list[str]:
    dates = sum(bool(_DATE.match(level)) for level in levels)
    if are_many_numbers(dates, len(levels) - dates):
        return [
            f"{name!r} holds dates as text, and was adjusted for as {len(levels):,} levels. To use "
            "it as a date, read the files again, with --date-order or --missing if they need it."
        ]
    is_numbers = len(levels) > FEW and all(map(_NUMBER_AND_UNIT.fullmatch, levels))
    if is_numbers and not is_named_as_code(name):
        return [
            f"{name!r} holds numbers as text, and was adjusted for as {len(levels):,} levels. If "
            f"it is an amount, store it as numbers. If not, give {as_category(name)}."
        ]
    alike = alike_levels(levels)
    return [warning_of_alike_levels(name, alike)] if alike else []


def _doubts_of_amounts(
    name: str, amounts: _Amounts, kind: str, groups: np.ndarray | None
) -> list[str]:
    if kind in "iuf" and behave_like_codes(name, amounts.some, groups):
        return [
            f"{name!r} was adjusted for as an amount, but its whole numbers look like codes. If "
            f"they name categories, give {as_category(name)}."
        ]
    return _doubts_of_marks(name, amounts.ends, kind)


def _doubts_of_marks(name: str, distinct: np.ndarray, kind: str) -> list[str]:
    marks = likely_marks(np.floor(distinct).astype("M8[D]") if kind == "M" else distinct)
    return [warning_of_marks(name, marks)] if marks else []
