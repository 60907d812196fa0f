"""One pass that keeps the readings to use, with their subjects' groups and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xmed._cohort.definition import SET_ASIDE
from xmed._core.compiled import compiled_in_place
from xmed._core.errors import NotTestableError
from xmed._core.jobs import add
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.blocks import Block, subject_cuts, weight_powers
from xmed._study.arithmetic.times import snapped
from xmed._study.columns import CohortColumns
from xmed._study.groups import Groups
from xmed._study.outcomes import Outcome
from xmed._study.roles import LARGEST_FLOAT, Roles, advice_on_lacking, one_each
from xmed._study.subjects import Subjects

_OTHER_ROLES = "exposure", "cluster", "fixed_offset"  # as `Roles.of_subjects` has them
_SEEN_TYPE = np.dtype(
    [(name, "i8") for name in ("count", "missing", "outside", "tied")]
    + [(name, "f8") for name in ("first", "last", "latest", "baseline")]
)


@dataclass(frozen=True)
class StoredBlock:
    """A block in scratch: whole subjects, each with a reading and a value for every role."""

    times: ScratchArray
    values: ScratchArray
    subjects: ScratchArray  # of `_subject_type`
    other_values: tuple[ScratchArray, ...] = ()  # a joint test's further outcomes, or an offset
    changing: tuple[ScratchArray, ...] = ()  # covariates
    exposure: ScratchArray | None = None  # if it is along the readings

    @property
    def readings(self) -> list[ScratchArray]:
        own = [self.times, self.values, *self.other_values, *self.changing]
        return own if self.exposure is None else [*own, self.exposure]

    @property
    def arrays(self) -> list[ScratchArray]:
        return [*self.readings, self.subjects]

    def cut(self, counts: np.ndarray, size: int) -> list[StoredBlock]:
        """Into parts of about `size` readings, which share its files."""
        subjects, readings = map(pairwise, subject_cuts(counts, size))
        return [
            StoredBlock(
                self.times.part(*rows),
                self.values.part(*rows),
                self.subjects.part(*own),
                tuple(each.part(*rows) for each in self.other_values),
                tuple(each.part(*rows) for each in self.changing),
                self.exposure and self.exposure.part(*rows),
            )
            for own, rows in zip(subjects, readings, strict=True)
        ]

    def load(self) -> Block:
        subjects, times = self.subjects.load(), self.times.load()
        counts, rank = subjects["count"].copy(), subjects["rank"].copy()
        has = subjects.dtype.names or ()
        if self.exposure is not None:
            exposure = self.exposure.load()
        else:
            exposure = np.repeat(
                subjects["exposure" if "exposure" in has else "group"] * 1.0, counts
            )
        changing = [column.load() for column in self.changing]
        at_risk = [column.load() for column in self.other_values]
        at_risk += [subjects["fixed_offset"].repeat(counts)] if "fixed_offset" in has else []
        return Block(
            counts=counts,
            times=times,
            values=self.values.load(),
            exposure=exposure,
            changing=np.reshape(changing, (len(changing), len(times))).T,
            offset=np.reshape(at_risk, (len(at_risk), len(times))).T,
            fixed=subjects["covariates"].copy("F"),
            cluster=subjects["cluster"].astype(np.int64) if "cluster" in has else rank,
            rank=rank,
            weight=subjects["weight"].copy(),
        )


def _subject_type(roles: Roles) -> np.dtype:
    """`rank` is a subject's place among the sorted ids, and `count` its number of readings."""
    fields: list[Any] = [("count", "i8"), ("rank", "i4"), ("group", "i4"), ("weight", "f8")]
    fields += [(name, "f8") for name in _OTHER_ROLES if getattr(roles, name)]
    return np.dtype([*fields, ("covariates", "f8", (len(roles.covariates),))])


class Baselines(NamedTuple):
    """What the selected subjects' baselines are like."""

    low: float
    high: float
    first_time: float  # of their readings
    repeats: bool  # all the readings then equal the baselines
    n_values: int  # different ones among those readings, at least

    @classmethod
    def of(
        cls, times: np.ndarray, values: np.ndarray, each: np.ndarray, counts: np.ndarray
    ) -> Baselines:
        """`each` and `counts` are [subject]."""
        first = np.flatnonzero(times == times.min())
        own = each[np.searchsorted(np.cumsum(counts), first, "right")]
        repeats = bool(np.allclose(values[first], own, 1e-6, 0))
        return cls(
            each.min(), each.max(), times.min(), repeats, len(np.unique(own)) if repeats else 0
        )

    @classmethod
    def joined(cls, parts: list[Baselines]) -> Baselines:
        low, high, times = np.array([part[:3] for part in parts]).T
        first = [part for part in parts if part.first_time == times.min()]
        repeats, n_values = (
            all(part.repeats for part in first),
            sum(part.n_values for part in first),
        )
        return cls(low.min(), high.max(), times.min(), repeats, n_values)


@dataclass(frozen=True)
class Selection:
    blocks: list[StoredBlock]
    groups: Groups
    sampled_ranks: np.ndarray  # of a few thousand of the subjects in the blocks, or of all
    counts: np.ndarray  # [subject of the source]: its readings in the blocks, in a small type
    lacking: dict[str, int]  # subjects with readings who have no value of each covariate
    n_incomplete: np.ndarray  # [group]: those who lack any
    n_outside: np.ndarray  # [group]: readings outside the domain, or up to time zero
    n_without: np.ndarray  # readings that lack any role by reading, and then each
    # [step, group]: subjects with no reading, with none at the times used, and then those for whom
    # each of `Roles.of_subjects` is the first that they lack.
    excluded: np.ndarray
    weights: np.ndarray  # [power from 0 to 4, group]: sums of the subjects' weights, of mean 1
    n_unpaired: int = 0  # subjects left out because their member lacks another group
    baselines: Baselines | None = None
    baseline_visits: tuple[float, ...] = ()  # left out, because they repeat the baseline
    n_carried: int = 0  # readings that took a covariate from an earlier one

    @property
    def subject_arrays(self) -> list[ScratchArray]:
        return [block.subjects for block in self.blocks]

    @property
    def arrays(self) -> list[ScratchArray]:
        return [array for block in self.blocks for array in block.arrays]

    def require_comparable(self, outcome: str, roles: Roles) -> None:
        """Refuse unless each group has two subjects. `outcome` is as a sentence names it."""
        groups = self.groups
        if self.n_outside.any() and not (
            groups.subjects.any() or self.lacking or roles.has_baseline
        ):
            raise NotTestableError(
                f"There is no reading in the domain: all {self.n_outside.sum():,} of "
                f"{outcome} are outside it. Check its time unit and the origin."
            )
        causes = [f"have no {name!r}" for name in self.lacking]
        if self.n_outside.any():
            late = "after time zero, to compare with a baseline" * roles.has_baseline
            causes.append(f"have no reading {late or 'in the domain'}")
        if groups.subjects.min() < 2 and causes:
            raise NotTestableError(
                f"Group {groups.labels[groups.subjects.argmin()]!r} of {groups.name!r} has fewer "
                f"than two subjects, after leaving out those who {' or '.join(causes)}. "
                + advice_on_lacking(self.lacking)
            )
        groups.require_two_subjects(outcome)


class _Tally(NamedTuple):
    """What one job found among its subjects."""

    totals: np.ndarray  # [group]: subjects, readings, unused, missing, incomplete, outside
    span: np.ndarray  # [group]: the first and the last time
    lacking: np.ndarray  # [covariate]
    excluded: np.ndarray
    weights: np.ndarray
    without: np.ndarray
    counts: np.ndarray  # [subject]
    too_large: tuple[int, int] | None  # the column and the subject of such a number
    two_baselines: int | None  # the first such subject
    baselines: Baselines | None


class _Rules(NamedTuple):
    """Which readings to keep."""

    code: int | None
    n_groups: int
    roles: Roles
    span: tuple[float, float]
    borders: list[float]  # the times at which rounding could split a visit
    largest: float
    carries: bool


def select(
    source: CohortColumns,
    outcomes: Sequence[Outcome],
    subjects: Subjects,
    roles: Roles,
    domain: tuple[float, float] | None,
    largest: float,
    scratch: Scratch,
    carries: bool = False,
) -> Selection:
    """The readings in the domain that have a time, a group, and every column and covariate.

    `source` has the time, a column for each outcome and each role by reading, and last any
    codes. A number beyond `largest` is refused. If it `carries`, a blank covariate is the last one.
    """
    low, high = domain or (-np.inf, np.inf)
    borders = [low, high]
    if roles.has_baseline:
        low, borders = max(low, np.nextafter(0, 1)), [0, *borders]
    n_groups = len(subjects.labels)
    rules = _Rules(
        outcomes[0].code, n_groups, roles.for_jobs(), (low, high), borders, largest, carries
    )
    jobs = source.jobs("read", _select, subjects.stored(scratch), rules, source.later_size, scratch)
    blocks, tallies = zip(*source.runner.run("read", jobs), strict=True)
    for tally, start in zip(tallies, source.cuts, strict=False):
        if tally.too_large is not None:
            column, row = tally.too_large
            names = ["The time", *(repr(outcome.name) for outcome in outcomes)]
            names += [f"{each!r} (by reading)" for each in roles.changing_names]
            name = [*names, roles.baseline_column][column]
            problem = "infinite" if largest == LARGEST_FLOAT else "infinite or too large"
            raise NotTestableError(
                f"{name} is {problem} for {source.name_subject(start + row)}. Correct the "
                "reading, or set it to NaN to leave it out."
            )
        if tally.two_baselines is not None:
            raise NotTestableError(
                f"The baseline {roles.baseline_column!r} has more than one value for "
                f"{source.name_subject(start + tally.two_baselines)}. Correct it, or keep one "
                "period's rows with --where (where=) as the files are read."
            )
    used, readings, unused, missing, incomplete, outside = add(*(t.totals for t in tallies))
    first, last = np.array([each.span for each in tallies]).swapaxes(0, 1)
    totals = used, readings, unused, missing, first.min(axis=0), last.max(axis=0)
    lacking = add(*(each.lacking for each in tallies)).tolist()
    counts = np.concatenate([each.counts for each in tallies])
    kept = [block for own in blocks for block in own if len(block.subjects)]
    weights = add(*(each.weights for each in tallies))
    baselines = [each.baselines for each in tallies if each.baselines]
    if roles.weights and kept:
        mean = weights[1].sum() / weights[0].sum()
        kept = source.runner.map("weights", _reweighted, kept, mean, scratch)
        weights = weights / mean ** np.arange(len(weights))[:, None]
    return Selection(
        kept,
        Groups(subjects.group_name, subjects.labels, *totals),
        subjects.sampled_ranks(counts > 0),
        counts,
        {each.name: n for each, n in zip(roles.of_subjects, lacking, strict=True) if n},
        incomplete,
        outside,
        add(*(each.without for each in tallies)),
        add(*(each.excluded for each in tallies)),
        weights,
        baselines=Baselines.joined(baselines) if baselines else None,
    )


def _carried_forward(column: np.ndarray, times: np.ndarray, rowsize: np.ndarray) -> np.ndarray:
    owner = np.repeat(np.arange(len(rowsize)), rowsize)
    order, filled = np.lexsort((np.isnan(column), times, owner)), np.empty_like(column)
    last = np.maximum.accumulate(np.where(np.isnan(column[order]), 0, np.arange(len(order))))
    filled[order] = np.where(owner[last] == owner, column[order][last], np.nan)
    return filled


def _reweighted(block: StoredBlock, mean: float, scratch: Scratch) -> StoredBlock:
    subjects = block.subjects.load().copy()
    subjects["weight"] /= mean
    return replace(block, subjects=scratch.put(subjects))


def crude_block(block: StoredBlock, roles: Roles, scratch: Scratch) -> StoredBlock:
    """The same readings, for `roles` that have no covariates and no weights."""
    given = block.subjects.load()
    subjects = np.empty(len(given), _subject_type(roles))
    for name in set(subjects.dtype.names or ()) - {"covariates"}:
        subjects[name] = 1.0 if name == "weight" else given[name]
    return replace(block, subjects=scratch.put(subjects), changing=())


def _select(
    columns: list[np.ndarray],
    rowsize: np.ndarray,
    table: np.ndarray,
    rules: _Rules,
    block_size: int | None,
    scratch: Scratch,
) -> tuple[list[StoredBlock], _Tally]:
    roles, n_groups = rules.roles, rules.n_groups
    group, compared = table["group"], table["group"] >= 0
    if rules.code is not None:
        own = np.flatnonzero(columns[-1] == rules.code)
        rowsize = np.diff(np.searchsorted(own, np.cumsum(rowsize)), prepend=0)
        columns = [column[own] for column in columns[:-1]]
    columns = [np.require(column, np.float64, ["C", "W"]) for column in columns]
    too_large = _first_too_large(columns, rowsize, compared, rules.largest)
    stated, two_baselines = None, None
    if roles.baseline_by_reading:
        stated, mixed = one_each(np.where(np.isnan(columns[1]), np.nan, columns.pop()), rowsize)
        two_baselines = next(iter(np.flatnonzero(mixed & compared).tolist()), None)
    columns[0] = snapped(columns[0], rules.borders)
    stop = len(columns) - roles.exposure_by_reading
    for at in range(stop - len(roles.changing), stop) if rules.carries else ():
        columns[at] = _carried_forward(columns[at], columns[0], rowsize)
    times, values, *carried = columns
    without = np.zeros(len(carried) + 1, np.int64)
    if carried:
        # A baseline is outside the span, and counts whatever else was recorded with it.
        wanted = (times >= rules.span[0]) & (times <= rules.span[1]) & ~np.isnan(values)
        absent = np.isnan(carried) & wanted & np.repeat(compared, rowsize)
        without[0], without[1:] = absent.any(axis=0).sum(), absent.sum(axis=1)
        values = np.where(absent.any(axis=0), np.nan, values)
    seen, usable = np.zeros(len(table), _SEEN_TYPE), np.zeros(len(times), bool)
    _look_over(times, values, np.append(0, np.cumsum(rowsize)), *rules.span, seen, usable)
    if without[0]:  # those have a count of their own
        owner = np.repeat(np.arange(len(table)), rowsize)
        seen["missing"] -= np.bincount(owner[absent.any(axis=0)], minlength=len(table))
    if roles.has_baseline and (seen["tied"] > 1).any():
        _average_tied_baselines(times, values, rowsize, seen)

    first, stop = table["row"][0], table["row"][-1] + 1
    covariates = np.empty((len(roles.of_subjects), len(table)))
    for column, covariate in zip(covariates, roles.of_subjects, strict=True):
        if covariate.values is None:
            column[:] = seen["baseline"] if stated is None else stated
        else:
            column[:] = covariate.values.load(first, stop)[table["row"] - first]
    measured = compared & (seen["count"] > 0)
    lacks = np.isnan(covariates) & measured
    used = measured & ~lacks.any(axis=0)

    subjects = np.empty(np.count_nonzero(used), _subject_type(roles))
    totals, counts = np.zeros((6, n_groups), np.int64), np.zeros(len(table), np.int32)
    ends, rows = np.full((2, n_groups), [[np.inf], [-np.inf]]), np.flatnonzero(used)
    _tally(group.copy(), seen, used, counts, totals, ends)
    covariates, n_covariates = covariates.take(rows, axis=1), len(roles.covariates)
    subjects["count"], subjects["covariates"] = counts[rows], covariates[:n_covariates].T
    others = iter(covariates[n_covariates:])
    for name in _OTHER_ROLES:
        if getattr(roles, name):
            subjects[name] = next(others)
    subjects["weight"] = next(others, 1.0)
    subjects["rank"], subjects["group"] = table["rank"][rows], group[rows]
    if totals[1].sum() < len(times):
        if totals[1].sum() < np.count_nonzero(usable):
            usable &= np.repeat(used, rowsize)
        rows = np.flatnonzero(usable)
        columns = [column.take(rows) for column in columns]
    stored = [scratch.put(column) for column in columns]
    exposure = stored.pop() if roles.exposure_by_reading else None
    first_changing = len(stored) - len(roles.changing)
    further = tuple(stored[2:first_changing]), tuple(stored[first_changing:]), exposure
    block = StoredBlock(stored[0], stored[1], scratch.put(subjects), *further)
    step = np.where(measured, 2 + lacks.argmax(axis=0) if len(lacks) else 0, seen["outside"] > 0)
    excluded = np.bincount(
        (step * n_groups + group)[compared & ~used], minlength=(2 + len(lacks)) * n_groups
    )
    weights = np.tile(totals[0] * 1.0, (5, 1))
    if roles.weights:
        weights = weight_powers(subjects["weight"], subjects["group"], n_groups)
    of_subjects = lacks.sum(axis=1), excluded.reshape(-1, n_groups), weights
    counts = counts.astype(np.min_scalar_type(counts.max()))
    blocks = [block] if block_size is None else block.cut(subjects["count"], block_size)
    baselines = None
    if roles.has_baseline and len(subjects) and (rows_of := roles.baselines(roles.covariates)):
        baselines = Baselines.of(columns[0], columns[1], covariates[rows_of[0]], subjects["count"])
    problems = too_large, two_baselines
    return blocks, _Tally(totals, ends, *of_subjects, without, counts, *problems, baselines)


def _first_too_large(
    columns: list[np.ndarray], rowsize: np.ndarray, compared: np.ndarray, largest: float
) -> tuple[int, int] | None:
    for index, column in enumerate(columns):
        if len(rows := np.flatnonzero(np.abs(column) > largest)):
            owners = np.searchsorted(np.cumsum(rowsize), rows, side="right")
            if compared[owners].any():
                return index, int(owners[compared[owners]][0])
    return None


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
        own["latest"], own["baseline"] = SET_ASIDE / 2, np.nan
        for j in range(bounds[i], bounds[i + 1]):
            time, value = times[j], values[j]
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


@compiled_in_place
def _tally(
    group: np.ndarray,
    seen: np.ndarray,
    used: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    span: np.ndarray,
) -> None:
    """Fill in the fields of a `_Tally` that have these names."""
    for i in range(len(seen)):
        own, g = seen[i], group[i]
        if g < 0:
            continue
        if used[i]:
            counts[i] = own["count"]
            span[0, g], span[1, g] = min(span[0, g], own["first"]), max(span[1, g], own["last"])
        totals[0, g] += used[i]
        totals[1, g] += counts[i]
        totals[2, g] += own["count"] == 0
        totals[3, g] += own["missing"]
        totals[4, g] += own["count"] > counts[i]
        totals[5, g] += own["outside"]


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
