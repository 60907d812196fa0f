"""Put the converted rows of some subjects in the cohort's order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io.dates import DATE, to_local
from xmed._io.definition.marks import ASIDE, BASELINE, LOST_ROW
from xmed._io.definition.reading import RESTORED, SERIES, THINNED, baselines_among, bit_of
from xmed._io.definition.rules import Definition, changing_columns
from xmed._io.definition.subjects import Members, settle_subjects, time_type
from xmed._io.definition.ties import count_ties
from xmed._io.definition.trial import OWNER, weigh_rows
from xmed._io.ingest.codes import count_codes
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.convert import COVARIATE_TYPES, LOOKUP_ID, Rows, Tally, to_numpy
from xmed._io.ingest.shared_times import TimesSeen
from xmed._io.ingest.time_rules import Timing
from xmed._io.options import flag
from xmed._io.tables.long import NO_TIME

ROWSIZE = "rowsize"
NO_ORIGIN, NOT_LISTED = ("no origin", ""), ("not listed", "")
READINGS, REPEATS = ("readings", ""), ("repeats", "")


@dataclass
class CohortPart:
    """A run of subjects: their arrays by role, and for each code its readings and subjects."""

    arrays: dict[str, Any]
    code_counts: np.ndarray
    tally: Tally
    times: TimesSeen


def assemble_whole(tables: list[pa.Table], definition: Definition) -> CohortPart:
    """From all of a source's rows, which show whether a covariate changes within any subject."""
    whole = assemble(tables, definition)
    changing = changing_columns(definition, whole.tally)
    return assemble(tables, definition, changing) if changing else whole


def assemble(
    tables: list[pa.Table], definition: Definition, changing: Sequence[str] = ()
) -> CohortPart:
    """`tables` must hold every row of their subjects. `changing` are kept for each reading."""
    rows, rules, tally = (
        Rows([table for table in tables if len(table)]),
        definition.columns,
        Tally(),
    )
    subjects = settle_subjects(rows, definition, tally)
    kept = subjects.kept
    if rules.joined:
        tally[NOT_LISTED] = int((kept & ~rows.among(LOOKUP_ID)).sum())
    for step in definition.row_steps:
        tally[THINNED, step.name] = int((kept & rows.among(LOST_ROW + step.name)).sum())
    if (restored := _left_out_baselines(rows, subjects, definition, tally)) is not None:
        rows = Rows([table for table in (*tables, restored) if len(table)])
    arrays, owner = _readings(rows, subjects, definition, changing, tally)
    if rules.names[roles.WHEN] == NO_TIME:
        _require_one_reading_each(rows, owner, rules)
    counts = _code_counts(arrays, owner, rules)
    arrays[roles.ID] = to_numpy(rows.ids.filter(kept))
    arrays[ROWSIZE] = np.bincount(owner, minlength=len(kept))[kept]
    for name, cells in subjects.covariates.items():
        if name not in changing:
            arrays[name] = to_numpy(cells.filter(kept))
    times = TimesSeen.of(arrays[roles.WHEN], owner, subjects.origin[kept])
    return CohortPart(arrays, counts, tally, times)


def _left_out_baselines(
    rows: Rows, subjects: Members, definition: Definition, tally: Tally
) -> pa.Table | None:
    """Those of a table that is no trial's, as further readings."""
    rules, options = definition.columns, definition.columns.read_options
    owners = rows.owners(ASIDE + roles.UNMET)
    has_own = roles.COVARIATE + BASELINE in rules.covariates
    if definition.trial or has_own or not len(owners):
        return None

    def frame(prefix: str) -> pd.DataFrame:
        first = prefix + rules.outcomes[0]
        owner, when = rows.owners(first), rows.cells(prefix + roles.WHEN, beside=first)
        series = owner
        if rules.codes is not None:
            series = owner * len(rules.codes.names) + to_numpy(rows.cells(prefix + roles.EVENT))
        time = _elapsed(when, subjects.origin[owner], rules.timing)
        values = {each: to_numpy(rows.cells(prefix + each)) for each in rules.outcomes}
        return pd.DataFrame({SERIES: series, roles.WHEN: time, **values})

    unmet = to_numpy(rows.cells(ASIDE + roles.UNMET))
    aside = frame(ASIDE).assign(**{roles.UNMET: unmet})
    chosen = baselines_among(frame(""), aside, rules.outcomes) & subjects.kept[owners]
    tally[RESTORED, ""] = int(chosen.sum())
    for condition in options.where:
        tally[RESTORED, condition.text] = int(
            (unmet[chosen] & bit_of(condition, options) > 0).sum()
        )
    own = [roles.WHEN, *rules.outcomes] + [roles.EVENT] * (rules.codes is not None)
    columns = {roles.ID: rows.ids.take(owners)} | {role: rows.cells(ASIDE + role) for role in own}
    return pa.table(columns).filter(chosen)


def _readings(
    rows: Rows, subjects: Members, definition: Definition, changing: Sequence[str], tally: Tally
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    rules, timing = definition.columns, definition.columns.timing
    owner, when = rows.owners(rules.outcomes[0]), rows.cells(roles.WHEN, beside=rules.outcomes[0])
    if timing.origin == roles.ORIGIN:
        has_readings = subjects.kept & rows.among(rules.outcomes[0])
        tally[NO_ORIGIN] = int((has_readings & np.isnan(subjects.origin)).sum())
    arrays = {roles.WHEN: _elapsed(when, subjects.origin[owner], timing)}
    if rules.codes is not None:
        arrays[roles.EVENT] = rows.cells(roles.EVENT).cast(pa.int32()).to_numpy()
    for column in rules.outcomes:
        arrays[column] = rows.cells(column).cast(pa.float64()).to_numpy()
    levels = {}
    for column in changing:  # as ranks among their levels, which can be sorted and compared
        kind = COVARIATE_TYPES[rules.covariates[column]]
        cells = rows.cells_or_nulls(column, rules.outcomes[0], kind)
        levels[column] = cells.unique().sort()
        arrays[column] = pc.index_in(cells, levels[column]).to_numpy()
    if definition.trial:
        for role in roles.OF_TRIALS:
            arrays[role] = rows.cells(role, beside=roles.RESULT).to_numpy(zero_copy_only=False)
    if not (kept := subjects.kept[owner]).all():
        arrays, owner = {role: array[kept] for role, array in arrays.items()}, owner[kept]
    if definition.trial:
        arrays, owner = _with_baselines(arrays, owner, rows, subjects, definition, tally)
    order = _order(owner, list(arrays.values()))
    arrays, owner = {role: array[order] for role, array in arrays.items()}, owner[order]
    tally[READINGS] = len(owner)
    if not definition.trial:  # whose other columns may tell repeats apart
        tally[REPEATS] = _count_repeats(owner, arrays, rules, changing)
        count_ties(owner, arrays, rules, tally)
    arrays |= {column: to_numpy(each.take(arrays[column])) for column, each in levels.items()}
    return arrays, owner


def _elapsed(when: pa.Array, origins: np.ndarray, timing: Timing) -> np.ndarray:
    elapsed = to_numpy(when.cast(time_type(timing))) - origins
    if timing.kind != DATE:
        return elapsed
    return elapsed / np.timedelta64(round(SECONDS[str(timing.unit)] * 1e6), "us")


def _with_baselines(
    arrays: dict[str, np.ndarray],
    owner: np.ndarray,
    rows: Rows,
    subjects: Members,
    definition: Definition,
    tally: Tally,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A trial's readings without their copies, with the baselines and what follows them marked."""
    assert definition.trial
    if not len(owner):
        own = {role: array for role, array in arrays.items() if role not in roles.OF_TRIALS}
        return own | dict.fromkeys((roles.BASELINE, roles.AFTER_BASELINE), owner > 0), owner
    owners = rows.owners(ASIDE + roles.RESULT)
    when = _elapsed(
        rows.cells(ASIDE + roles.WHEN), subjects.origin[owners], definition.columns.timing
    )
    aside = {OWNER: owners, roles.WHEN: when}
    for role in (roles.EVENT, roles.RESULT, roles.BASELINE, roles.UNMET):
        kind = pa.float64() if role == roles.RESULT else pa.int32()
        aside[role] = to_numpy(rows.cells(ASIDE + role).cast(kind))
    readings = pd.DataFrame({OWNER: owner, **arrays})
    ends = _zero_ends(subjects.origin, definition.columns)
    found = weigh_rows(readings, pd.DataFrame(aside), ends, definition.trial, tally)
    own = {role: array[found.rows] for role, array in arrays.items() if role not in roles.OF_TRIALS}
    own |= {roles.WHEN: found.time, roles.RESULT: found.value}
    own |= {roles.BASELINE: found.is_baseline, roles.AFTER_BASELINE: found.after_baseline}
    return own, owner[found.rows]


def _zero_ends(origins: np.ndarray, rules: ColumnRules) -> np.ndarray:
    """The last time that counts as zero. An origin with no clock stands for all of its day."""
    timing = rules.timing
    if timing.kind != DATE or timing.origin not in (roles.ORIGIN, None):
        return np.zeros(len(origins))
    local = to_local(origins, np.ones(len(origins), bool), rules.read_options.timezone)
    day = np.nextafter(SECONDS["day"] / SECONDS[str(timing.unit)], 0)
    return np.where(local == local.astype("datetime64[D]"), day, 0.0)


def _require_one_reading_each(rows: Rows, owner: np.ndarray, rules: ColumnRules) -> None:
    readings = np.bincount(owner, minlength=1)
    if readings.max() > 1:
        subject = int((readings > 1).argmax())
        ids = "" if rules.read_options.subject else f", and its ids with {flag('subject')}"
        raise InputError(
            f"Name the table's time column with {flag('time')}{ids}. Without times a subject can "
            f"have only one row, but {rules.names[roles.ID]!r} has {rows.ids[subject]} in "
            f"{readings[subject]:,} rows."
        )


def _order(owner: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """By subject and then each column in turn, so that the source's row order leaves no trace."""
    # Two plain sorts are several times faster than one lexsort, which only ties then need.
    rank = np.empty(len(owner), np.int64)
    rank[np.argsort(columns[0])] = np.arange(len(owner))
    order = np.argsort(owner * len(owner) + rank)
    subject, time = owner[order], np.nan_to_num(columns[0][order], nan=np.inf)
    same = (subject[1:] == subject[:-1]) & (time[1:] == time[:-1])
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        rows = order[tied]
        order[tied] = rows[np.lexsort([each[rows] for each in (*reversed(columns), owner)])]
    return order


def _count_repeats(
    owner: np.ndarray, arrays: dict[str, np.ndarray], rules: ColumnRules, changing: Sequence[str]
) -> int:
    """Sorted rows that have a value, and equal the row before them."""
    time = arrays[roles.WHEN]
    rows = np.flatnonzero((owner[1:] == owner[:-1]) & (time[1:] == time[:-1]))
    for column in changing if rules.codes is None else (roles.EVENT, *changing):
        rows = rows[arrays[column][rows] == arrays[column][rows + 1]]
    same, measured = np.ones(len(rows), bool), np.zeros(len(rows), bool)
    for column in rules.outcomes:
        this, following = arrays[column][rows], arrays[column][rows + 1]
        same &= (this == following) | (np.isnan(this) & np.isnan(following))
        measured |= ~np.isnan(this)
    return int((same & measured).sum())


def _code_counts(arrays: dict[str, Any], owner: np.ndarray, rules: ColumnRules) -> np.ndarray:
    if rules.codes is None:
        return np.zeros((2, 0), np.int64)
    codes = arrays[roles.EVENT]
    if roles.BASELINE in arrays:
        codes = np.where(arrays[roles.BASELINE] & np.isnan(arrays[roles.WHEN]), -1, codes)
    return count_codes(owner, codes, arrays[roles.RESULT], len(rules.codes.names))
