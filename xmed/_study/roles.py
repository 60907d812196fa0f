"""The columns that a question names, as the numbers that a selection carries."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.covariates import (
    READINGS_TO_JUDGE,
    as_numbers,
    is_category,
    kind_of,
    refuse_amounts_as_levels,
)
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
from xmed._study.groups import choose_groups, default_reference, reference_position
from xmed._study.question import Question
from xmed._study.slices import Factorized, SubjectColumn, level_codes, merged_levels, over_slices
from xmed._study.subjects import Subjects

LARGEST_FLOAT = float(np.finfo(np.float64).max)
LARGEST_TO_MULTIPLY = 1e60  # the fourth power of anything smaller is finite
_WIDEST_WEIGHTS = 1e30  # the largest over the smallest, whose fourth powers are summed


@dataclass(frozen=True)
class Covariate:
    """`values` has a float for each subject: a number, a day since 1970 or a code; else NaN."""

    name: str
    kind: Literal["number", "date", "level"]
    values: SubjectColumn | None  # None for what is along the readings, or comes from them
    n_levels: int = 0
    levels: pd.Index | None = None


class Demands(NamedTuple):
    """What a method can take, and what it needs."""

    largest: float = LARGEST_FLOAT  # of the times and values
    changing: bool = False  # a group, exposure or covariate may change within subjects
    reference: bool = False  # one is picked if the question names none
    one_outcome: str = ""  # the refusal of several, if it takes only one
    whole_sets: bool = False  # a member that is paired must be in every group


@dataclass(frozen=True)
class Roles:
    """A question's columns as they are in one cohort."""

    name: str  # of the group or the exposure
    labels: list[Any]  # with an exposure, one for everyone
    reference: int | None  # its place among the labels
    covariates: list[Covariate]  # those that are fixed for each subject
    changing: list[Covariate]  # those along the readings
    exposure: Covariate | None  # an amount that is fixed for each subject
    exposure_by_reading: bool  # the group or the exposure is along the readings
    cluster: Covariate | None
    weights: Covariate | None
    weights_vary: bool
    population: str  # whom the covariates' weights stand for
    baseline_rule: str  # in words; empty unless only readings after a baseline are tested
    baseline_column: str  # that the user named
    baseline_by_reading: bool  # that column has its subject's value on every reading
    by_reading: list[xr.Variable]  # the offset, changing covariates, exposure and baseline
    offset: Covariate | None = None  # without values if it is along the readings
    pairs: Covariate | None = None  # if only whole sets of them are used

    @classmethod
    def of(
        cls,
        cohort: xr.Dataset,
        question: Question,
        subjects: Subjects,
        demands: Demands,
        scratch: Scratch,
    ) -> Roles:
        """The baseline is the covariate of that name, wherever it comes from."""
        name, names, baseline = question.compared, list(question.adjust), question.baseline
        compared = layout.find_any_covariate(cohort, name)
        along = compared.dims == (layout.OBS,)
        stated = None if baseline is None else baseline_column(cohort, baseline)
        if baseline is not None:
            names = [BASELINE, *(each for each in names if each not in (BASELINE, baseline))]
        carried = stated is not None and stated.dims == (layout.OBS,)
        if carried and along:  # each period of a crossover may have its own
            names[0], stated, carried = baseline, None, False

        _check_number_of_covariates(len(names))
        reader = _Reader(cohort, scratch)
        reader.read_ahead([*names, baseline, question.exposure], question.cluster)
        covariates, changing, by_reading, rule = [], [], [], ""
        offset = None
        if question.offset is not None:
            at_risk = layout.find_any_covariate(cohort, question.offset)
            if kind_of(at_risk) not in "iufm":
                raise InputError(
                    f"The offset {question.offset!r} must hold each time at risk, as a number."
                )
            if at_risk.dims == (OBS,):
                offset, numbers = _changing(at_risk, question.offset)
                by_reading.append(numbers)
            else:
                offset = reader.covariate(at_risk, question.offset)
        for each in names:
            if each == BASELINE and stated is not None:
                own = None if carried else reader.covariate(stated, baseline).values
                covariates.append(Covariate(BASELINE, "number", own))
                rule = f"the value of {baseline}" * layout.has_times(cohort)
            elif each == BASELINE and BASELINE not in layout.covariates(cohort):
                covariates.append(Covariate(BASELINE, "number", None))
                rule = baseline_rule(cohort)
                _warn_if_thinned(cohort)
            elif (variable := _find(cohort, each, demands)).dims == (layout.OBS,):
                covariate, numbers = _changing(variable, each)
                by_reading.append(numbers)
                changing.append(covariate)
            else:
                covariates.append(reader.covariate(variable, each))

        labels, reference, exposure = subjects.labels, None, None
        if question.group is None and along:
            by_reading.append(_changing(_amount(compared, name), name)[1])
        elif question.group is None:
            exposure = reader.covariate(_amount(compared, name), name)
        else:
            if along:
                labels, codes = _changing_groups(compared, name, question.groups)
                by_reading.append(codes)
            if question.reference is not None:
                reference = reference_position(question.reference, labels, compared)
            elif demands.reference:
                reference = default_reference(labels)
        if stated is not None and carried:
            by_reading.append(stated.variable)
        weights, weights_vary = _weights(cohort, question.weights, subjects.group >= 0, scratch)
        return cls(
            name=str(name),
            labels=labels,
            reference=reference,
            covariates=covariates,
            changing=changing,
            exposure=exposure,
            exposure_by_reading=along,
            cluster=reader.clusters(question.cluster),
            weights=weights,
            weights_vary=weights_vary,
            population=question.population,
            baseline_rule=rule,
            baseline_column="" if baseline is None else str(baseline),
            baseline_by_reading=carried,
            by_reading=by_reading,
            offset=offset,
            pairs=reader.clusters(question.pairs if demands.whole_sets else None),
        )

    @property
    def of_subjects(self) -> list[Covariate]:
        """All that a subject must have a value of, to be used."""
        others = self.exposure, self.cluster, self.fixed_offset, self.weights
        return [*self.covariates, *filter(None, others)]

    @property
    def fixed_offset(self) -> Covariate | None:
        return self.offset if self.offset and self.offset.values else None

    @property
    def changing_names(self) -> list[str]:
        """Of those along the readings: the offset, the covariates, and the group or exposure."""
        offset = [self.offset] if self.offset and not self.fixed_offset else []
        return [each.name for each in (*offset, *self.changing)] + [
            self.name
        ] * self.exposure_by_reading

    @property
    def has_baseline(self) -> bool:
        return bool(self.baseline_rule)

    @property
    def adjusts(self) -> bool:
        """Whether covariates or weights make the answer other than the crude one."""
        return bool(self.covariates or self.changing or self.weights)

    @property
    def reference_or_usual(self) -> int:
        return default_reference(self.labels) if self.reference is None else self.reference

    @property
    def reference_label(self) -> Any:
        return None if self.reference is None else self.labels[self.reference]

    def baselines(self, covariates: list[Covariate]) -> list[int]:
        """The places among `covariates` of those that hold the outcome's baseline."""
        names = (BASELINE, self.baseline_column or BASELINE)
        return [
            at for at, each in enumerate(covariates) if each.name in names and each.kind == "number"
        ]

    def called(self, covariate: Covariate) -> str:
        """By its column, if it is a baseline that has one."""
        return (covariate.name == BASELINE and self.baseline_column) or covariate.name

    def readings_of(self, cohort: xr.Dataset) -> xr.Dataset:
        """The cohort in which a baseline, if one is wanted, is the last reading up to time zero."""
        return (with_flagged_baseline if self.has_baseline else without_lone_baselines)(cohort)

    def for_jobs(self) -> Roles:
        """Without the levels' names, which may be many, and the columns along the readings."""
        covariates = [replace(each, levels=None) for each in self.covariates]
        return replace(self, covariates=covariates, by_reading=[])


def _find(cohort: xr.Dataset, name: Hashable, demands: Demands) -> xr.DataArray:
    return (layout.find_any_covariate if demands.changing else layout.find_covariate)(cohort, name)


def _amount(variable: xr.DataArray, name: Hashable) -> xr.DataArray:
    if variable.dtype == bool:
        return variable.astype(float)
    if kind_of(variable) not in "iufm":
        raise InputError(
            f"An exposure is an amount, but {name!r} does not hold numbers. To compare its levels, "
            "give it as group (--group)."
        )
    return variable


def _weights(
    cohort: xr.Dataset, name: Hashable, compared: np.ndarray, scratch: Scratch
) -> tuple[Covariate | None, bool]:
    """With NaN for a weight of zero; and whether the `compared` subjects' weights differ."""
    if name is None:
        return None, False
    variable = layout.find_any_covariate(cohort, name)
    if variable.dims != (layout.SUBJECT,):
        raise InputError(
            f"The weights {name!r} have a value for each reading, but one for each subject is "
            "needed. Make them constant within subjects, and list them under covariates."
        )
    if variable.dtype != bool and kind_of(variable) not in "iuf":
        raise InputError(f"The weights {name!r} must be numbers. Convert them, or name others.")
    values = as_numbers(variable.values, "f", name)
    if (wrong := (values < 0) | np.isinf(values)).any():
        subject = cohort[layout.SUBJECT][wrong.argmax()].item()
        raise InputError(
            f"The weight {name!r} is {values[wrong.argmax()]:g} for subject {subject!r}, and "
            f"negative or infinite for {wrong.sum():,} in all. Correct them, or set them to NaN "
            "to leave those subjects out."
        )
    known = values[compared & (values > 0)]
    if compared.any() and not len(known):
        raise InputError(f"The weights {name!r} are all zero or missing. Correct them.")
    if known.min(initial=np.inf) < known.max(initial=0) / _WIDEST_WEIGHTS:
        raise InputError(
            f"The weights {name!r} run from {known.min():g} to {known.max():g}, which is too wide "
            "to compute with. Trim the largest, or set the smallest to zero."
        )
    values = np.where(values > 0, values / (known.max(initial=0) or 1), np.nan)
    column = SubjectColumn([scratch.put(values)])
    return Covariate(str(name), "number", column), bool((known != known[:1]).any())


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


class _Reader:
    """Puts variables along the subjects into scratch."""

    def __init__(self, cohort: xr.Dataset, scratch: Scratch) -> None:
        self.cohort, self.scratch = cohort, scratch
        self.read: dict[tuple[Hashable, str], list[Any]] = {}  # by the name and the kind

    def read_ahead(self, names: Sequence[Hashable], cluster: Hashable) -> None:
        """The lazy ones, all in one round of jobs."""
        known = layout.covariates(self.cohort)
        found = {name: self.cohort[known[name]] for name in (*names, cluster) if name in known}
        wanted = {(name, kind_of(found[name])) for name in names if name in found}
        wanted |= {(cluster, "O")} if cluster in found else set()
        lazy = [key for key in wanted if found[key[0]].chunks]
        parts = over_slices([(found[key[0]].variable, self._storing(*key)) for key in lazy])
        self.read = dict(zip(lazy, parts, strict=True))

    def _storing(self, name: Hashable, kind: str) -> Callable[[np.ndarray, int], Any]:
        if kind in "iufmM":
            return partial(_stored_numbers, name, kind, self.scratch)
        return partial(_stored_codes, self.scratch)

    def _parts(self, variable: xr.DataArray, name: Hashable, kind: str) -> list[Any]:
        wanted = variable.variable, self._storing(name, kind)
        return self.read.get((name, kind)) or over_slices([wanted])[0]

    def covariate(self, variable: xr.DataArray, name: Hashable) -> Covariate:
        kind = kind_of(variable)
        if kind not in "iufmM":
            covariate = self._levels(variable, name, kind)
            assert covariate.levels is not None
            refuse_amounts_as_levels(variable, str(name), covariate.levels)
            if covariate.n_levels > max(variable.size / 2, 1):
                raise InputError(too_many_levels(str(name), covariate.n_levels, variable.size))
            return covariate
        parts, wild = zip(*self._parts(variable, name, kind), strict=True)
        if len(rows := np.concatenate(wild)):
            subject = self.cohort[layout.SUBJECT][rows[0]].values.item()
            raise InputError(
                f"{name!r} is infinite or too large for subject {subject!r}. Correct it, or set it "
                "to NaN to leave that subject out."
            )
        return Covariate(str(name), "date" if kind == "M" else "number", SubjectColumn([*parts]))

    def clusters(self, name: Hashable) -> Covariate | None:
        if name is None:
            return None
        advice = "A cluster holds whole subjects: correct it, or give those who moved their first."
        clusters = self._levels(layout.find_covariate(self.cohort, name, advice), name, "O")
        return replace(clusters, levels=None)

    def _levels(self, variable: xr.DataArray, name: Hashable, kind: str) -> Covariate:
        parts = self._parts(variable, name, kind)
        levels = merged_levels(parts)
        places = (each.among(levels) for each in parts)
        numbers = [self.scratch.put(np.where(each < 0, np.nan, each)) for each in places]
        column = SubjectColumn([each.codes for each in parts], numbers)
        return Covariate(str(name), "level", column, len(levels), levels)


def _stored_numbers(
    name: Hashable, kind: str, scratch: Scratch, values: np.ndarray, start: int
) -> tuple[ScratchArray, np.ndarray]:
    """With the position of the first that is too large, if any is."""
    numbers = as_numbers(values, kind, name)
    return scratch.put(numbers), start + np.flatnonzero(np.abs(numbers) > LARGEST_TO_MULTIPLY)[:1]


def _stored_codes(scratch: Scratch, values: np.ndarray, _: int) -> Factorized:
    codes, levels = Factorized.of(values)
    return Factorized(scratch.put(codes), levels)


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


def one_each(column: np.ndarray, rowsize: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's value, which some of its rows may lack, and who has more than one."""
    owner = np.repeat(np.arange(len(rowsize)), rowsize)
    least, most = np.full((2, len(rowsize)), np.nan)
    np.fmin.at(least, owner, column)
    np.fmax.at(most, owner, column)
    return least, most > least


def advice_on_lacking(lacking: Collection[str]) -> str:
    """What to do when too few subjects are left, with the covariates that the others lack."""
    if not lacking:
        return "Check the origin and the domain."
    if BASELINE not in lacking:
        return "Adjust for less, or check the origin and the domain."
    return (
        "The baseline is a reading flagged as such, or else one at or before time zero. If a "
        "column holds it, name that with --baseline (baseline=). Otherwise check the origin."
    )


_MANY_COVARIATES, _MOST_COVARIATES = 200, 500


def _check_number_of_covariates(count: int) -> None:
    advice = "Choose those that could confound, or adjust for a few summaries of them."
    if count > _MOST_COVARIATES:
        raise InputError(f"{count:,} covariates pass the limit of {_MOST_COVARIATES:,}. {advice}")
    if count > _MANY_COVARIATES:
        warn(f"Adjusting for {count:,} covariates can take a minute or more. {advice}")


# --- Covariates along the readings, as columns of numbers that a selection can carry.

_MOST_LEVELS = 10_000


def _changing(variable: xr.DataArray, name: Hashable) -> tuple[Covariate, xr.Variable]:
    """Its description, without values; and its numbers or codes, lazy if it is."""
    kind = kind_of(variable)
    if kind in "iufmM":
        numbers = _mapped(variable, partial(as_numbers, kind=kind, name=name))
        return Covariate(str(name), "date" if kind == "M" else "number", None), numbers
    distinct = _distinct(variable, name)
    codes, levels = level_codes(distinct)
    refuse_amounts_as_levels(variable[:READINGS_TO_JUDGE], str(name), levels)
    covariate = Covariate(str(name), "level", None, len(levels))
    return covariate, _coded(variable, distinct, codes)


def _changing_groups(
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
