"""How each covariate was adjusted for, in words, and any reason to doubt that it was meant so."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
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
from xmed._study.groups import MOST_GROUPS, level_codes

_NUMBER_AND_UNIT = re.compile(r"[+-]?(0|[1-9]\d*)([.,]\d+)*( ?%| [^\d\s]\S*|[a-z]{2,}|y)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.-]\d\d?[/.-]\d\d")


def uses_and_doubts(
    cohort: xr.Dataset, names: Sequence[str], group: Hashable
) -> tuple[dict[str, str], list[str]]:
    """`group` helps to tell codes from amounts. Give None if whole clusters share their group."""
    uses, found = {}, []
    known = layout.covariates(cohort) | layout.changing_covariates(cohort) | layout.outcomes(cohort)
    for name in (name for name in names if name in known):  # a baseline may be no variable
        variable = cohort[known[name]]
        kind = kind_of(variable)
        uses[name] = "a date" if kind == "M" else "an amount" if kind in "iufm" else "levels"
        if variable.dims != (layout.SUBJECT,):
            found += _doubts_along_readings(name, variable[:READINGS_TO_JUDGE], kind)
        elif kind in "iufmM":
            values = as_numbers(variable.values, kind, name)
            found += _doubts_of_amounts(name, values, kind, _group_codes(cohort, group))
        else:
            levels = [str(level) for level in level_codes(variable)[1]]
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
    return _doubts_of_marks(name, as_numbers(variable.values, kind_of(variable), name), "f")


def _group_codes(cohort: xr.Dataset, group: Hashable) -> np.ndarray | None:
    if group not in layout.covariates(cohort):
        return None
    codes, levels = level_codes(layout.find_covariate(cohort, group))
    return codes if len(levels) <= MOST_GROUPS else None


def _doubts_along_readings(name: str, variable: xr.DataArray, kind: str) -> list[str]:
    """Numbers of visits run evenly from 1, so here only its name makes an amount suspect."""
    if kind in "iuf" and is_named_as_code(name):
        return _doubts_of_amounts(name, as_numbers(variable.values, kind, name), kind, None)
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
    name: str, values: np.ndarray, kind: str, groups: np.ndarray | None
) -> list[str]:
    if kind in "iuf" and behave_like_codes(name, values, groups):
        return [
            f"{name!r} was adjusted for as an amount, but its whole numbers look like codes. If "
            f"they name categories, give {as_category(name)}."
        ]
    return _doubts_of_marks(name, values, kind)


def _doubts_of_marks(name: str, values: np.ndarray, kind: str) -> list[str]:
    distinct = np.sort(pd.unique(values[~np.isnan(values)]))
    marks = likely_marks(np.floor(distinct).astype("M8[D]") if kind == "M" else distinct)
    return [warning_of_marks(name, marks)] if marks else []
