"""One pass that keeps the readings to test, with their subjects' groups and covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._compiled.jit import compiled_in_place
from xmed._errors import NotTestableError
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._readings.adjustment import Adjustment
from xmed._readings.columns import CohortColumns
from xmed._readings.groups import Groups
from xmed._readings.outcomes import Outcome
from xmed._readings.subjects import Subjects

# `row` is the subject's position in the cohort, and `rank` that among the sorted ids.
_TABLE_TYPE = np.dtype([("row", "i4"), ("rank", "i4"), ("group", "i4")])
_SEEN_TYPE = np.dtype(
    [(name, "i8") for name in ("count", "missing", "outside", "infinite", "tied")]
    + [(name, "f8") for name in ("first", "last", "latest", "baseline")]
)


@dataclass(frozen=True)
class Block:
    """Whole subjects, each with a reading and every covariate."""

    times: ScratchArray
    values: ScratchArray
    subjects: ScratchArray  # count, rank, group, and `columns` of the adjustment


@dataclass(frozen=True)
class Selection:
    blocks: list[Block]
    groups: Groups
    ranks: np.ndarray  # of the subjects in the blocks
    lacking: dict[str, int]  # subjects with readings who have no value of each covariate
    n_incomplete: np.ndarray  # [group]: those who lack any
    n_outside: np.ndarray  # [group]: readings outside the domain, or up to time zero


class _Tally(NamedTuple):
    counts: np.ndarray  # [group]: subjects, readings, unused, missing, incomplete, outside
    span: np.ndarray  # [group]: the first and the last time
    lacking: np.ndarray
    ranks: np.ndarray
    infinite: int | None  # the first such subject's position in the block


def select(
    source: CohortColumns,
    outcome: Outcome,
    subjects: Subjects,
    rows: np.ndarray | None,
    adjustment: Adjustment,
    domain: tuple[float, float] | None,
    scratch: Scratch,
) -> Selection:
    """`rows` are the subjects' positions in the cohort, if `source` holds only some."""
    table = np.empty(len(subjects.group), _TABLE_TYPE)
    table["row"], table["group"] = np.arange(len(table)) if rows is None else rows, subjects.group
    table["rank"] = table["row"] if subjects.id_rank is None else subjects.id_rank
    low, high = domain or (-np.inf, np.inf)
    if adjustment.has_baseline:
        low = max(low, np.nextafter(0, 1))
    settings = outcome.code, len(subjects.labels), adjustment.for_jobs(), (low, high), scratch
    blocks, tallies = zip(*source.map("read", _select, scratch.put(table), *settings), strict=True)
    for tally, start in zip(tallies, source.cuts, strict=False):
        if tally.infinite is not None:
            raise NotTestableError(
                f"{outcome.name!r} or its time is infinite for "
                f"{source.name_subject(start + tally.infinite)}. Correct the reading, or set it "
                "to NaN to leave it out."
            )
    used, readings, unused, missing, incomplete, outside = np.sum([t.counts for t in tallies], 0)
    first, last = np.stack([each.span for each in tallies], axis=1)
    counts = used, readings, unused, missing, first.min(axis=0), last.max(axis=0)
    lacking = np.sum([each.lacking for each in tallies], axis=0).tolist()
    return Selection(
        [block for block in blocks if len(block.subjects)],
        Groups(subjects.group_name, subjects.labels, *counts),
        np.concatenate([each.ranks for each in tallies]),
        {each.name: n for each, n in zip(adjustment.columns, lacking, strict=True) if n},
        incomplete,
        outside,
    )


def _select(
    columns: list[np.ndarray],
    rowsize: np.ndarray,
    table: np.ndarray,
    code: int | None,
    n_groups: int,
    adjustment: Adjustment,
    span: tuple[float, float],
    scratch: Scratch,
) -> tuple[Block, _Tally]:
    if code is not None:
        own = np.flatnonzero(columns[2] == code)
        rowsize = np.diff(np.searchsorted(own, np.cumsum(rowsize)), prepend=0)
        columns = [column[own] for column in columns[:2]]
    times, values = (np.require(column, np.float64, ["C", "W"]) for column in columns)
    seen, usable = np.zeros(len(table), _SEEN_TYPE), np.zeros(len(times), bool)
    _look_over(times, values, np.append(0, np.cumsum(rowsize)), *span, seen, usable)
    if adjustment.has_baseline and (seen["tied"] > 1).any():
        _average_tied_baselines(times, values, rowsize, seen)

    first, stop = table["row"][0], table["row"][-1] + 1
    covariates = np.empty((len(adjustment.columns), len(table)))
    for column, covariate in zip(covariates, adjustment.columns, strict=True):
        if covariate.values is None:
            column[:] = seen["baseline"]
        else:
            column[:] = covariate.values.part(first, stop).load()[table["row"] - first]
    group, compared = table["group"], table["group"] >= 0
    lacks = np.isnan(covariates) & compared & (seen["count"] > 0)
    incomplete = lacks.any(axis=0)
    used = compared & (seen["count"] > 0) & ~incomplete

    fields = [("count", "i8"), ("rank", "i4"), ("group", "i4")]
    subjects = np.empty(used.sum(), [*fields, ("columns", "f8", (len(covariates),))])
    subjects["count"], subjects["columns"] = seen["count"][used], covariates.T[used]
    subjects["rank"], subjects["group"] = table["rank"][used], group[used]
    if subjects["count"].sum() < len(times):
        usable &= np.repeat(used, rowsize)
        times, values = times[usable], values[usable]

    unused = seen["count"] == 0
    counted = used, seen["count"] * used, unused, seen["missing"], incomplete, seen["outside"]
    place = np.where(compared, group, n_groups)
    ends = np.full((2, n_groups), [[np.inf], [-np.inf]])
    np.minimum.at(ends[0], subjects["group"], seen["first"][used])
    np.maximum.at(ends[1], subjects["group"], seen["last"][used])
    infinite = np.flatnonzero(compared & (seen["infinite"] > 0))
    return Block(*map(scratch.put, (times, values, subjects))), _Tally(
        np.array([np.bincount(place, each, n_groups + 1)[:-1] for each in counted], np.int64),
        ends,
        lacks.sum(axis=1),
        subjects["rank"].copy(),
        int(infinite[0]) if len(infinite) else None,
    )


@compiled_in_place
def _look_over(
    times: np.ndarray,
    values: np.ndarray,
    bounds: np.ndarray,
    low: float,
    high: float,
    seen: np.ndarray,
    usable: np.ndarray,
) -> None:
    """Count each subject's readings, and find those at its latest time up to zero."""
    for i in range(len(seen)):
        own = seen[i]
        own["first"], own["last"] = np.inf, -np.inf
        own["latest"], own["baseline"] = -np.inf, np.nan
        for j in range(bounds[i], bounds[i + 1]):
            time, value = times[j], values[j]
            own["infinite"] += np.isinf(time) or np.isinf(value)
            if np.isnan(time) or np.isnan(value):
                own["missing"] += 1
                continue
            if own["latest"] <= time <= 0:
                own["tied"] = own["tied"] + 1 if time == own["latest"] else 1
                own["latest"], own["baseline"] = time, value
            if low <= time <= high:
                usable[j] = True
                own["count"] += 1
                own["first"], own["last"] = min(own["first"], time), max(own["last"], time)
            else:
                own["outside"] += 1


def _average_tied_baselines(
    times: np.ndarray, values: np.ndarray, rowsize: np.ndarray, seen: np.ndarray
) -> None:
    """Summed in order of size, so that the order of the rows cannot split a tie by rounding."""
    tied, owner = seen["tied"] > 1, np.repeat(np.arange(len(seen)), rowsize)
    rows = np.flatnonzero(tied[owner] & (times == seen["latest"][owner]) & np.isfinite(values))
    rows = rows[np.argsort(values[rows])]
    seen["baseline"][tied] = (
        np.bincount(owner[rows], values[rows], len(seen))[tied] / seen["tied"][tied]
    )
