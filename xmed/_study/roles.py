"""The covariates and clusters that a score test allows for, as columns of numbers."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.covariates import READINGS_TO_JUDGE, is_category, refuse_amounts_as_levels
from xmed._cohort.definition import (
    STATED_IN,
    THINNED_BY,
    baseline_rule,
    has_marked_baselines,
    with_flagged_baseline,
    without_lone_baselines,
)
from xmed._cohort.layout import OBS
from xmed._core.errors import InputError, warn
from xmed._core.jobs import Job, Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.groups import choose_groups, level_codes

_LARGEST = 1e60  # squares of anything smaller stay finite
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True)
class Covariate:
    """`values` has a float for each subject: a number, a day since 1970 or a code; else NaN."""

    name: str
    kind: Literal["number", "date", "level"]
    values: ScratchArray | None  # None for a baseline that comes from the readings
    n_levels: int = 0
    levels: pd.Index | None = None


@dataclass(frozen=True)
class Adjustment:
    covariates: list[Covariate]
    cluster: Covariate | None
    baseline_rule: str  # in words; empty unless only readings after a baseline are tested
    baseline_column: str = ""  # that the user named
    carries_baseline: bool = False  # that column comes with the readings, after all others

    @classmethod
    def of(
        cls,
        cohort: xr.Dataset,
        adjust: Sequence[Hashable],
        cluster: Hashable,
        scratch: Scratch,
        baseline: Hashable = None,
    ) -> Adjustment:
        """The baseline is the covariate of that name, wherever it comes from."""
        column = None if baseline is None else baseline_column(cohort, baseline)
        if baseline is not None:
            adjust = [BASELINE, *(name for name in adjust if name not in (BASELINE, baseline))]
        carried = column is not None and column.dims == (layout.OBS,)
        covariates, rule = [], ""
        for name in adjust:
            if name == BASELINE and column is not None:
                own = None if carried else _covariate(cohort, baseline, scratch).values
                covariates.append(Covariate(BASELINE, "number", own))
                rule = f"the value of {baseline}"
            elif name == BASELINE and BASELINE not in layout.covariates(cohort):
                covariates.append(Covariate(BASELINE, "number", None))
                rule = baseline_rule(cohort)
                _warn_if_thinned(cohort)
            else:
                covariates.append(_covariate(cohort, name, scratch))
        clusters = None
        if cluster is not None:
            clusters = _categorical(layout.find_covariate(cohort, cluster), str(cluster), scratch)
            clusters = replace(clusters, levels=None)
        if column is None:
            return cls(covariates, clusters, rule)
        return cls(covariates, clusters, rule * layout.has_times(cohort), str(baseline), carried)

    @property
    def columns(self) -> list[Covariate]:
        return self.covariates + ([self.cluster] if self.cluster else [])

    @property
    def has_baseline(self) -> bool:
        return bool(self.baseline_rule)

    def readings_of(self, cohort: xr.Dataset) -> xr.Dataset:
        """The cohort in which a baseline, if one is wanted, is the last reading up to time zero."""
        return (with_flagged_baseline if self.has_baseline else without_lone_baselines)(cohort)

    def for_jobs(self) -> Adjustment:
        """Without the levels' names, which may be many."""
        return replace(self, covariates=[replace(each, levels=None) for each in self.covariates])


def _warn_if_thinned(cohort: xr.Dataset) -> None:
    if conditions := cohort.attrs.get(THINNED_BY):
        warn(
            f"Baselines were sought only among the rows that meet {conditions}. To find them "
            "among all rows, read the source again with --keep-baselines (keep_baselines=True)."
        )


def too_many_levels(name: str, levels: int, subjects: int) -> str:
    return (
        f"{name!r} has {levels:,} levels for {subjects:,} subjects, too many to adjust for. If it "
        "names matched sets, families or wards, give it as cluster (--cluster). If it holds "
        "numbers or dates, convert it. Otherwise merge its rare levels."
    )


def kind_of(variable: xr.DataArray) -> str:
    """NumPy's letter for its type. Any but those in "iufmM" holds levels."""
    if is_category(variable):
        return "O"
    kind = variable.dtype.kind
    if variable.dtype == object:  # as pandas leaves numbers or dates that have gaps
        first = variable.variable[:10_000].values
        inferred = pd.api.types.infer_dtype(first[pd.notna(first)])
        kind = "f" if inferred in _NUMBERS else "M" if inferred in ("date", "datetime") else kind
    return kind


def _covariate(cohort: xr.Dataset, name: Hashable, scratch: Scratch) -> Covariate:
    variable = layout.find_covariate(cohort, name)
    kind = kind_of(variable)
    if kind not in "iufmM":
        covariate = _categorical(variable, str(name), scratch)
        assert covariate.levels is not None
        refuse_amounts_as_levels(variable, str(name), covariate.levels)
        if covariate.n_levels > max(variable.size / 2, 1):
            raise InputError(too_many_levels(str(name), covariate.n_levels, variable.size))
        return covariate
    values = as_numbers(variable.values, kind, name)
    if (wild := np.abs(values) > _LARGEST).any():
        subject = cohort[layout.SUBJECT][wild.argmax()].item()
        raise InputError(
            f"{name!r} is infinite or too large for subject {subject!r}. Correct it, or set it to "
            "NaN to leave that subject out."
        )
    return Covariate(str(name), "date" if kind == "M" else "number", scratch.put(values))


def as_numbers(values: np.ndarray, kind: str, name: Hashable) -> np.ndarray:
    try:
        if values.dtype.kind == "O":
            given = pd.Series(values)
            if kind == "f":
                return pd.to_numeric(given).to_numpy(float, na_value=np.nan)
            values = pd.to_datetime(given, utc=True).dt.tz_localize(None).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} mixes kinds of values ({error}). Convert it to one.") from None
    if kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "D") if kind in "mM" else np.asarray(values, np.float64)


def _categorical(variable: xr.DataArray, name: str, scratch: Scratch) -> Covariate:
    codes, levels = level_codes(variable)
    values = scratch.put(np.where(codes < 0, np.nan, codes))
    return Covariate(name, "level", values, len(levels), levels)


# --- A baseline that the user names a column for.

BASELINE = "baseline"


def baseline_column(cohort: xr.Dataset, name: Hashable) -> xr.DataArray | None:
    """On subjects or on readings. None if the name stands for the cohort's own baselines."""
    layout.require_name(name, "baseline")
    own = [BASELINE]
    if has_marked_baselines(cohort):
        own.append(cohort.variables[layout.IS_BASELINE].attrs.get(STATED_IN, BASELINE))
    if name in own and name not in cohort.variables:
        return None
    column = layout.find_any_covariate(cohort, name)
    if column.dtype.kind not in "iufb" or is_category(column):
        raise InputError(f"The baseline {name!r} must hold numbers. Convert it, or name another.")
    return column


def carried_baseline(cohort: xr.Dataset, name: Hashable) -> tuple[Hashable, ...]:
    """What to carry last with the readings: the column, if it has a value for each of them."""
    column = None if name is None else baseline_column(cohort, name)
    return (column.name,) if column is not None and column.dims == (layout.OBS,) else ()


def one_each(column: np.ndarray, rowsize: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's value, which some of its rows may lack, and who has more than one."""
    owner = np.repeat(np.arange(len(rowsize)), rowsize)
    least, most = np.full((2, len(rowsize)), np.nan)
    np.fmin.at(least, owner, column)
    np.fmax.at(most, owner, column)
    return least, most > least


def advice_on_lacking(lacking: Collection[str]) -> str:
    """What to do when too few subjects are left, with the covariates that the others lack."""
    if BASELINE not in lacking:
        return "Adjust for less, or check the origin and the domain."
    return (
        "The baseline is a reading flagged as such, or else one at or before time zero. If a "
        "column holds it, name that with --baseline (baseline=). Otherwise check the origin."
    )


# --- Covariates along the readings, as columns of numbers that a selection can carry.

_MOST_LEVELS = 10_000


def changing_covariate(variable: xr.DataArray, name: Hashable) -> tuple[Covariate, xr.Variable]:
    """Its description, without values; and its numbers or codes, lazy if it is."""
    kind, nothing = kind_of(variable), Scratch().put(np.empty(0))
    if kind in "iufmM":
        numbers = _mapped(variable, partial(as_numbers, kind=kind, name=name))
        return Covariate(str(name), "date" if kind == "M" else "number", nothing), numbers
    distinct = _distinct(variable, name)
    codes, levels = level_codes(distinct)
    refuse_amounts_as_levels(variable[:READINGS_TO_JUDGE], str(name), levels)
    covariate = Covariate(str(name), "level", nothing, len(levels), levels)
    return covariate, _coded(variable, distinct, codes)


def changing_groups(
    variable: xr.DataArray, name: Hashable, wanted: Sequence[Any] | None
) -> tuple[list[Any], xr.Variable]:
    """The groups' labels, and each reading's position among them; NaN if it is in none."""
    distinct = _distinct(variable, name)
    positions, labels = choose_groups(distinct, name, wanted)
    return labels, _coded(variable, distinct, positions)


def _distinct(variable: xr.DataArray, name: Hashable) -> xr.DataArray:
    if variable.chunks is None:
        values = _some_values(variable.values)
    else:
        jobs = [Job("levels", _some_values, needs=[chunk]) for chunk in variable.data.to_delayed()]
        values = _some_values(np.concatenate(Runner().run("levels", jobs)))
    if len(values) > _MOST_LEVELS:
        raise InputError(
            f"{name!r} has over {_MOST_LEVELS:,} different values, too many for groups or levels. "
            "If it holds numbers or dates, convert it. Otherwise merge its rare levels."
        )
    return xr.DataArray(values, attrs=variable.attrs)


def _some_values(values: np.ndarray) -> np.ndarray:
    """The distinct ones that are not missing, or enough of them to be too many."""
    distinct = pd.unique(_hashable(values))
    return distinct[pd.notna(distinct)][: _MOST_LEVELS + 1]


def _hashable(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind in "TUS" else values


def _coded(variable: xr.DataArray, distinct: xr.DataArray, codes: np.ndarray) -> xr.Variable:
    table = np.append(np.where(codes < 0, np.nan, codes), np.nan)
    return _mapped(variable, partial(_look_up, known=distinct.values, table=table))


def _look_up(values: np.ndarray, known: np.ndarray, table: np.ndarray) -> np.ndarray:
    return table[pd.Index(known).get_indexer(pd.Index(_hashable(values)))]


def _mapped(variable: xr.DataArray, function: Callable[[np.ndarray], np.ndarray]) -> xr.Variable:
    if variable.chunks is None:
        return xr.Variable(OBS, function(variable.values))
    return xr.Variable(OBS, variable.data.map_blocks(function, meta=np.empty(0)))
