"""Weigh all of each subject's rows: its origin, its covariates, and whether it is in the study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort import covariates as meaning
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells import present
from xmed._io.dates import DATE, INSTANT, to_local, years_between
from xmed._io.definition import marks
from xmed._io.definition.events import ABSENT
from xmed._io.definition.rules import AGE, CHANGES, KNOWN, Definition, may_change
from xmed._io.ingest.convert import COVARIATE_TYPES, Rows, Tally, to_numpy
from xmed._io.ingest.time_rules import Timing
from xmed._io.options import FIRST

# Counts of subjects. The second group are kinds, which go with a step, a column or a flag.
READ, KEPT = ("subjects read", ""), ("subjects kept", "")
AGED, UNREADABLE_BIRTH, UNBORN = ("aged", ""), ("unreadable birth", ""), ("unborn", "")
UNDATED_ORIGIN = ("undated origin", "")
LEFT_OUT, EXCLUDED, MIXED = "left out", "excluded", "mixed"
MET = "met by "  # followed by a condition, for each of its operands that some subject has
FLAGGED, FLAGGED_LATER = "flagged", "flagged after the origin"


@dataclass(frozen=True)
class Members:
    """Arrays along `Rows.ids`."""

    kept: np.ndarray
    origin: np.ndarray
    covariates: dict[str, pa.Array]


def time_type(timing: Timing) -> pa.DataType:
    return INSTANT if timing.kind == DATE else pa.float64()


def settle_subjects(rows: Rows, definition: Definition, tally: Tally) -> Members:
    members, origin = rows.among(roles.ID), _origins(rows, definition)
    covariates, counted = _own_covariates(rows, definition, members)
    later = {}
    for name in definition.columns.read_options.flags:
        flagged, later[name] = _flagged(rows, marks.FLAGGED + name, origin, definition)
        covariates[roles.COVARIATE + name] = pa.array(flagged)
    if definition.age_from:
        covariates[AGE] = pa.array(_ages(rows, definition, origin))
    kept = _kept(rows, definition, Members(members, origin, covariates), tally)

    counted[KEPT] = kept
    for name in later:
        counted[FLAGGED, name] = to_numpy(covariates[roles.COVARIATE + name])
        counted[FLAGGED_LATER, name] = later[name]
    if definition.age_from:
        ages = to_numpy(covariates[AGE])
        counted |= {AGED: ~np.isnan(ages), UNBORN: ages < -1}  # a year may be all that is known
    if definition.age_from == marks.BIRTH:
        counted[UNREADABLE_BIRTH] = rows.among(marks.BIRTH) & np.isnan(ages) & ~np.isnan(origin)
    tally.update({key: int((kept & each).sum()) for key, each in counted.items()})
    return Members(kept, origin, covariates)


def _origins(rows: Rows, definition: Definition) -> np.ndarray:
    timing = definition.columns.timing
    if timing.origin == roles.ORIGIN:
        origins, mixed = rows.one_each(roles.ORIGIN)
        _refuse_mixed(rows, roles.ORIGIN, mixed, definition)
        return to_numpy(origins.cast(time_type(timing)))
    if timing.origin:
        return rows.least(
            roles.WHEN if timing.origin == FIRST else timing.origin, time_type(timing)
        )
    return np.full(len(rows.ids), timing.zero if timing.kind == DATE else 0.0)


def _own_covariates(
    rows: Rows, definition: Definition, members: np.ndarray
) -> tuple[dict[str, pa.Array], dict[tuple[str, str], np.ndarray]]:
    """Each subject's value, which is missing if it has two, and whom to count for each column.

    Two values that belong to no reading are refused, except among a preset's usual covariates.
    """
    read_options = definition.columns.read_options
    covariates, counted = {}, {}
    for column, kind in definition.columns.covariates.items():
        cells, differs = rows.one_each(column)
        cells = cells.cast(COVARIATE_TYPES[kind])
        counted[KNOWN, column] = present(cells)
        if differs.any():
            changes = differs & may_change(rows, column, definition)
            if read_options.covariates or not read_options.preset:
                _refuse_mixed(rows, column, differs & ~changes & members, definition)
            cells = pc.if_else(differs, None, cells)
            counted |= {(MIXED, column): differs, (CHANGES, column): changes}
        is_presence = (
            column in definition.timeless and definition.timeless[column].kind == "presence"
        )
        covariates[column] = cells.fill_null(ABSENT) if is_presence else cells
    return covariates, counted


def _refuse_mixed(rows: Rows, column: str, mixed: np.ndarray, definition: Definition) -> None:
    if mixed.any():
        subject = int(mixed.argmax())
        first, second, *_ = rows.values_of(column, subject)
        name = definition.columns.names.get(column, column.partition(":")[2])
        raise InputError(
            f"Column {name!r} must have one value for each subject, but subject "
            f"{rows.ids[subject]} has both {first!r} and {second!r}. Correct it, or leave it "
            "out of the covariates."
        )


def _flagged(
    rows: Rows, mark: str, origin: np.ndarray, definition: Definition
) -> tuple[np.ndarray, np.ndarray]:
    """Who is flagged, and who has such events only after the origin. One with no time is before."""
    times, owners = rows.cells(mark), rows.owners(mark)
    after = to_numpy(times.cast(time_type(definition.columns.timing))) > origin[owners]
    early = np.zeros(len(origin), bool)
    early[owners[~after]] = True
    later = rows.among(mark) & ~early
    if definition.columns.read_options.flags_up_to_origin:
        early[owners[present(times) & np.isnan(origin[owners])]] = False
        return early, later
    return early | later, later


def _ages(rows: Rows, definition: Definition, origin: np.ndarray) -> np.ndarray:
    if definition.age_from == marks.STATED_AGE:
        return rows.least(marks.STATED_AGE, pa.float64())
    local = to_local(origin, True, definition.columns.read_options.timezone)
    return years_between(rows.least(marks.BIRTH, INSTANT), local)


def _kept(rows: Rows, definition: Definition, subjects: Members, tally: Tally) -> np.ndarray:
    """Take each step in turn, and count whom it leaves out."""
    members = subjects.kept
    lost = [rows.among(marks.LOST_ROW + step.name) for step in definition.row_steps]
    kept = np.any([members, *lost], axis=0)
    tally[READ] = int(kept.sum())

    def leave_out(name: str, out: np.ndarray) -> None:
        tally[LEFT_OUT, name] = int((kept & out).sum())
        kept[out] = False

    for name in definition.exclusions:
        tally[EXCLUDED, name] = int(rows.among(marks.EXCLUDED + name).sum())
        leave_out(name, rows.among(marks.EXCLUDED + name))
    for at, step in enumerate(definition.row_steps):
        out = lost[at] & ~np.any([members, *lost[at + 1 :]], axis=0)  # its last rows went here
        if step.condition and step.covariate:  # rows on which it is blank were spared
            blank = ~present(rows.one_each(step.covariate)[0])
            out |= members & blank & (lost[at] | (not step.condition.holds_for_blank))
        leave_out(step.name, out)
    if definition.columns.timing.origin == marks.ORIGIN_EVENT:
        undated = kept & rows.among(marks.ORIGIN_EVENT) & np.isnan(subjects.origin)
        tally[UNDATED_ORIGIN] = int(undated.sum())
        leave_out(marks.ORIGIN_EVENT, np.isnan(subjects.origin))
    for step in definition.subject_steps:
        assert step.condition and step.covariate
        values = to_numpy(subjects.covariates[step.covariate])
        attrs = covariate_attributes(definition, step.covariate)
        leave_out(step.name, ~step.condition.holds(values, attrs))
        if step.condition.order is None:
            met = {*step.condition.operands} - {*step.condition.absent_from(values, attrs)}
            tally.update((MET + step.name, operand.text) for operand in met)
    return kept


def covariate_attributes(definition: Definition, column: str) -> dict[str, str]:
    """What conditions and adjustments need to know of a covariate, beyond its values."""
    read_options, attrs = definition.columns.read_options, {}
    if column == AGE and definition.age_from == marks.BIRTH:
        attrs[meaning.READ_AS] = meaning.AGE
    if column in definition.columns.categories:
        attrs[meaning.READ_AS] = meaning.CATEGORY
    if read_options.timezone and definition.columns.covariates.get(column) == DATE:
        attrs[meaning.TIMEZONE] = read_options.timezone
    if order := definition.columns.date_orders.get(column):
        attrs[meaning.DATE_ORDER] = order
    return attrs


def kept_covariates(definition: Definition, tally: Tally) -> list[str]:
    """Of a family of timeless codes and its parts, those with one value for each subject."""
    read_options, columns = definition.columns.read_options, []
    for column in definition.columns.covariates:
        timeless = definition.timeless.get(column)
        if timeless and timeless.has_parts and tally[MIXED, column]:
            continue
        family = timeless and timeless.only_if_mixed
        if not family or tally[MIXED, roles.COVARIATE + family]:
            columns.append(column)
    columns += [roles.COVARIATE + name for name in read_options.flags]
    wants_age = tally[AGED] or marks.AGE in read_options.covariates
    return columns + [AGE] * bool(definition.age_from and wants_age)
