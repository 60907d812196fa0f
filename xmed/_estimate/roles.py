"""Where in the cohort the group, the exposure and each covariate are: by subject or by reading."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._core.errors import InputError
from xmed._estimate.arithmetic.times import (
    at_visits,
)
from xmed._estimate.settings import EstimateSettings
from xmed._study.arithmetic.blocks import Block
from xmed._study.groups import default_reference, reference_position
from xmed._study.roles import (
    BASELINE,
    Adjustment,
    Covariate,
    carried_baseline,
    changing_covariate,
    changing_groups,
    kind_of,
)
from xmed._study.selection import Selection, StoredBlock
from xmed._study.study import AdjustedSettings
from xmed._study.subjects import Subjects

EVERYONE = "all"
_LARGEST = 1e60  # the fourth power of anything smaller is finite


@dataclass(frozen=True)
class Roles:
    settings: EstimateSettings
    labels: list[Any]  # with an exposure, one for everyone
    reference: int | None
    changing: list[Covariate]  # along the readings, and carried in this order
    exposure_carried: bool  # the group or the exposure is along the readings too, and comes last

    @property
    def _exposure_is_adjusted(self) -> bool:
        """One that is fixed for each subject is selected as one more covariate."""
        return self.settings.group is None and not self.exposure_carried

    def reader(self, adjustment: Adjustment) -> BlockReader:
        names = [each.name for each in adjustment.covariates]
        exposure = names.index(str(self.settings.exposure)) if self._exposure_is_adjusted else None
        fixed = [at for at in range(len(names)) if at != exposure]
        logged = None
        if self.settings.scale == "log":
            own = [adjustment.covariates[at] for at in fixed]
            logged = self.baselines(own), self.baselines(self.changing)
        return BlockReader(self.exposure_carried, exposure, fixed, logged, bool(adjustment.cluster))

    def baselines(self, covariates: list[Covariate]) -> list[int]:
        names = (BASELINE, str(self.settings.baseline or BASELINE))
        return [
            at for at, each in enumerate(covariates) if each.name in names and each.kind == "number"
        ]

    def lacking_along_readings(self, selection: Selection) -> list[str]:
        names = [each.name for each in self.changing] + [str(self.settings.compared)]
        return [name for name, n in zip(names, selection.n_without[1:], strict=False) if n]

    def described(self, adjustment: Adjustment) -> Adjustment:
        """As the user asked for it."""
        fixed = [adjustment.covariates[at] for at in self.reader(adjustment).fixed]
        return replace(adjustment, covariates=fixed + self.changing)


@dataclass(frozen=True)
class Cast:
    """What the shared selection takes."""

    roles: Roles
    cohort: xr.Dataset
    subjects: Subjects
    settings: AdjustedSettings


def cast(cohort: xr.Dataset, settings: EstimateSettings) -> Cast:
    compared, baseline = layout.find_any_covariate(cohort, settings.compared), settings.baseline
    along, names = compared.dims == (layout.OBS,), [n for n in settings.adjust if n != baseline]
    if along and carried_baseline(cohort, baseline):  # each period of a crossover may have its own
        names, baseline = [baseline, *(name for name in names if name != BASELINE)], None
    fixed: list[Hashable] = []
    changing, carried = [], []
    for name in names:
        variable = None if name == BASELINE else layout.find_any_covariate(cohort, name)
        if variable is not None and variable.dims == (layout.OBS,):
            covariate, numbers = changing_covariate(variable, name)
            changing.append(replace(covariate, levels=None))
            carried.append(numbers)
        else:
            fixed.append(name)

    name, variable, labels, reference = settings.compared, compared, [EVERYONE], None
    subjects = (
        Subjects.everyone(cohort, str(name), EVERYONE)
        if along or settings.group is None
        else Subjects.of(cohort, name, settings.groups)
    )
    if settings.group is None:
        variable = _as_amount(variable, name)
        if along:
            carried.append(changing_covariate(variable, name)[1])
        else:
            cohort, fixed = cohort.assign({variable.name: variable}), [*fixed, name]
    else:
        if along:
            labels, codes = changing_groups(variable, name, settings.groups)
            carried.append(codes)
        else:
            labels = subjects.labels
        reference = default_reference(labels)
        if settings.reference is not None:
            reference = reference_position(settings.reference, labels, variable)

    role = {layout.ROLE: layout.COVARIATE}  # or a screen would take them for outcomes
    owners = [each.name for each in changing] + [str(name)] * along
    columns = {
        f"{owner!r} (by reading)": (layout.OBS, numbers.data, role)
        for owner, numbers in zip(owners, carried, strict=True)
    }
    selecting = AdjustedSettings(
        fixed, settings.cluster, settings.domain, largest=_LARGEST, carried=tuple(columns)
    ).with_baseline(cohort, baseline)
    roles = Roles(settings, labels, reference, changing, along)
    return Cast(roles, cohort.assign(columns) if columns else cohort, subjects, selecting)


def _as_amount(variable: xr.DataArray, name: Hashable) -> xr.DataArray:
    if variable.dtype == bool:
        return variable.astype(float)
    if kind_of(variable) not in "iufm":
        raise InputError(
            f"An exposure is an amount, but {name!r} does not hold numbers. To compare its levels, "
            "give it as group (--group)."
        )
    return variable


# --- Passes over the selected blocks, each of which a job reads as the model takes it.


@dataclass(frozen=True)
class BlockReader:
    """Where each part of the model is in a block."""

    exposure_carried: bool  # as the last of the carried columns
    exposure_column: int | None  # among the subjects' columns; with neither, it is their group
    fixed: list[int]
    logged: tuple[list[int], list[int]] | None  # on the log scale, the fixed and changing baselines
    clustered: bool
    span: tuple[float, float] | None = None
    visits: np.ndarray | None = None  # if rounding has blurred their times

    def __call__(self, block: StoredBlock | Block) -> Block:
        readings = block if isinstance(block, Block) else self._read(block)
        readings = readings if self.visits is None else at_visits(readings, self.visits)
        return readings if self.span is None else readings.between(*self.span)

    def _read(self, block: StoredBlock) -> Block:
        subjects, times, values = block.subjects.load(), block.times.load(), block.values.load()
        counts, columns, rank = (
            subjects["count"].copy(),
            subjects["columns"],
            subjects["rank"].copy(),
        )
        carried, fixed = [column.load() for column in block.carried], columns[:, self.fixed]
        if self.exposure_carried:
            exposure = carried.pop()
        else:
            at = self.exposure_column
            exposure = np.repeat(subjects["group"] * 1.0 if at is None else columns[:, at], counts)
        changing = np.reshape(carried, (len(carried), len(times))).T
        if self.logged is not None:
            with np.errstate(all="ignore"):  # the survey refuses what has no logarithm
                values = np.log(values)
                for covariates, baselines in zip((fixed, changing), self.logged, strict=True):
                    covariates[:, baselines] = np.log(covariates[:, baselines])
        cluster = columns[:, -1].astype(np.int64) if self.clustered else rank
        parts = times, values, exposure, changing, fixed, cluster, rank
        return Block(counts, *parts).in_time_order()
