"""From the selected readings to those that are used: their schedule, a sample, and counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from xmed._cohort.calendars import date_texts, is_dated, year_in
from xmed._core.errors import InputError, NotTestableError, listed
from xmed._core.jobs import NO_MEMO, ByField, Memo, Reduction, Runner, add
from xmed._estimate.arithmetic.imputation import Starts, Switches
from xmed._estimate.arithmetic.times import (
    Attendance,
    Schedule,
    Spells,
    at_visits,
    merge_ends,
    reported_times,
    time_grid,
    windows_around,
)
from xmed._estimate.scale import LINEAR, LOG, RATE
from xmed._estimate.settings import EstimateSettings
from xmed._study.arithmetic.blocks import Block, effective_sizes, variance_sizes
from xmed._study.arithmetic.terms import sum_by_level
from xmed._study.arithmetic.times import blurred_visits, likely_visits
from xmed._study.clusters import by_cluster
from xmed._study.roles import Covariate, Roles, advice_on_lacking
from xmed._study.selection import Selection, StoredBlock
from xmed._study.study import Study

_SAMPLED_READINGS = 100_000
_MOST_ROWS = 1_000  # of the table: the times asked for, in each contrast
_LEAST_RANGE = 1e-60  # the square of anything larger, or of its inverse, is a usable number


@dataclass(frozen=True)
class ModelData:
    """One outcome's readings, and what is known of them before a model is chosen."""

    outcome: str
    roles: Roles
    settings: EstimateSettings
    passes: Passes
    survey: Survey
    sample: Block
    starts: Starts | None  # if one of two groups is entered and never left
    schedule: Schedule
    times: np.ndarray  # of the table
    grid: np.ndarray  # of the curves, with those among them
    census: Census
    shows_times: bool  # a screen may show only the average
    weights: np.ndarray  # see `Selection`
    memo: Memo = NO_MEMO  # of a screen's outcomes that have the same design

    @classmethod
    def of(
        cls, study: Study, selection: Selection, settings: EstimateSettings, with_curves: bool
    ) -> ModelData:
        outcome, roles, n_groups = study.outcome.name, study.roles, len(study.roles.labels)
        _require_subjects(selection, roles, outcome)
        if (n := len(settings.at or ())) > (most := _MOST_ROWS // max(n_groups - 1, 1)):
            raise InputError(
                f"at (--at) has {n:,} times, and with these groups it takes at "
                f"most {most:,}. The result's curves hold the times between them."
            )
        baselines = roles.baselines(roles.covariates), roles.baselines(roles.changing)
        passes = Passes(selection.blocks, BlockReader(settings, *baselines), study.runner)
        ranks, n_readings = selection.sampled_ranks, selection.groups.readings.sum()
        everyone = len(ranks) == selection.groups.subjects.sum()
        small = everyone and n_readings <= _SAMPLED_READINGS
        most = _SAMPLED_READINGS // (1 if small else len(ranks))
        n_levels = [each.n_levels for each in [*roles.changing, *roles.covariates]]
        survey = passes.total(SURVEY, n_groups, n_levels, None if everyone else ranks, most)
        _require_scale_fits(survey, settings, roles, outcome)
        _require_usable(survey, roles, outcome)
        sample = Block.joined(survey.sample).in_standard_order()
        passes = passes.held(sample) if small else passes
        if len(visits := study.once("blurred", partial(blurred_visits, sample.times))):
            passes, sample = passes.at_visits(visits), at_visits(sample, visits)

        n_clusters, starts = roles.cluster.n_levels if roles.cluster else 0, None
        if n_groups == 2 and (survey.changes[1] or n_clusters) and settings.course == "auto":
            starts = Starts.of(passes.total(_SWITCHES, n_clusters))
        given = passes, survey, sample, roles, settings, starts
        schedule = study.once("schedule", partial(_schedule, *given))
        if schedule.span != (survey.ends[0].min(), -survey.ends[1].min()):
            passes, sample = passes.within(schedule.span), sample.between(*schedule.span)
        times = _table_times(schedule, sample, settings)
        grid = np.union1d(times, time_grid(schedule, sample)) if with_curves else times
        windows = windows_around(
            times[: None if with_curves and not settings.scale.link else 0], schedule, sample
        )
        has_events = not survey.not_binary or settings.scale == RATE
        count = partial(passes.total, CENSUS, n_groups, grid, windows, n_clusters, has_events)
        census = count() if has_events or with_curves else study.once("census", count)
        learnt = passes, survey, sample, starts, schedule, times, grid, census
        data = cls(
            outcome, roles, settings, *learnt, with_curves or bool(settings.at), selection.weights
        )
        _require_units(data)
        return data

    @property
    def cluster(self) -> Covariate | None:
        return self.roles.cluster

    @property
    def exposure_changes(self) -> bool:
        return self.census.n_changing > 0

    @property
    def binary(self) -> bool:
        return not self.survey.not_binary and self.settings.scale not in (LOG, RATE)

    @property
    def n_readings(self) -> int:
        return int(self.census.readings.sum())

    @property
    def sample_is_whole(self) -> bool:
        return len(self.sample.times) == self.n_readings

    @property
    def has_long_schedule(self) -> bool:
        """Whether most subjects share more times than have a term each, so `at="each"` suits."""
        sample, roles = self.sample, self.roles
        if self.schedule.scheduled or self.settings.scale.link or roles.changing_names:
            return False
        if roles.population != "overlap" or self.settings.over is not None:  # as with `by`
            return False
        return 2 * len(sample.times) > len(np.unique(sample.times)) * len(sample.counts)

    @property
    def is_held(self) -> bool:
        """Whether the passes go over the sample itself."""
        return isinstance(self.passes.blocks[0], Block)

    @property
    def n_units(self) -> int:
        """Independent ones: clusters, or else subjects."""
        census = self.census
        return int(census.in_clusters.any(axis=0).sum()) if self.cluster else census.n_subjects

    @property
    def units_in_groups(self) -> np.ndarray:
        return self.census.in_clusters.sum(axis=1) if self.cluster else self.census.subjects

    def by_cluster(self, of_tiles: Callable[..., Any], *shared: Any) -> np.ndarray:
        """[cluster, any]: sums of the subjects' rows, which `of_tiles` yields with their codes."""
        assert self.cluster is not None
        records = np.concatenate(self.passes.total(_BY_CLUSTER, of_tiles, shared))
        return sum_by_level(records["rows"], records["code"].astype(int), self.cluster.n_levels)

    @property
    def df_share(self) -> float:
        """Of the degrees of freedom, which take a weight for a precision.

        But a subject's part in a variance goes by its weight's square. A cluster evens its own out.
        """
        lost = variance_sizes(self.weights) / effective_sizes(self.weights)
        return float(lost.min() ** (self.n_units / self.census.n_subjects))


def checked_readings(study: Study, selection: Selection, settings: EstimateSettings) -> Block:
    """All of them at once, on the model's scale."""
    outcome, roles = study.outcome.name, study.roles
    _require_subjects(selection, roles, outcome)
    read = BlockReader(settings, roles.baselines(roles.covariates), [])
    readings = Block.joined([read(block) for block in selection.blocks])
    if settings.scale != LINEAR or settings.threshold:
        levels = [each.n_levels for each in roles.covariates]
        survey = _survey(readings, len(roles.labels), levels, None, len(readings.times))
        _require_scale_fits(survey, settings, roles, outcome)
    return readings


def _require_subjects(selection: Selection, roles: Roles, outcome: str) -> None:
    groups = selection.groups
    if groups.subjects.min() >= 2:
        return
    causes = [f"have no {name!r}" for name in selection.lacking]
    by_reading = zip(roles.changing_names, selection.n_without[1:], strict=False)
    causes += [f"have no {name!r}" for name, count in by_reading if count]
    causes += ["have no reading in the domain or after the baseline"] * bool(
        selection.n_outside.any()
    )
    if len(groups) > 1 and not causes:
        groups.require_two_subjects(repr(outcome))
    where = f" in group {groups.labels[groups.subjects.argmin()]!r} of {groups.name!r}"
    after = f", after leaving out those who {' or '.join(causes)}" * bool(causes)
    raise NotTestableError(
        f"Fewer than two subjects{where * (len(groups) > 1)} have a reading of {outcome!r}{after}."
        + f" {advice_on_lacking(selection.lacking)}" * bool(causes)
    )


def _require_scale_fits(
    survey: Survey, settings: EstimateSettings, roles: Roles, outcome: str
) -> None:
    scale, (lowest, highest) = settings.scale, (survey.lows[0], survey.highs[0])
    if scale == LOG and survey.not_finite.any():
        counts = {"readings": survey.not_finite[0], "baselines": survey.not_finite[1:].sum()}
        found = " and ".join(f"{count:,} of its {kind}" for kind, count in counts.items() if count)
        raise NotTestableError(
            f"The log scale needs positive values, but {outcome!r} is zero or negative in {found}. "
            "For counts, use scale='rate' (--scale rate), and for 0s and 1s, 'odds' or 'risk'. If "
            "they stand for values below a limit of detection, replace them with half that limit. "
            "Otherwise use the linear scale."
        )
    if scale == RATE and (lowest < 0 or survey.not_finite.any()):
        raise NotTestableError(
            f"A rate is of counts, but {outcome!r} or its baseline has negative values. Correct "
            "them, or use the linear scale."
        )
    if scale.link and scale != RATE and survey.not_binary:
        raise NotTestableError(
            f"The {scale.measure} is of 0s and 1s, but {outcome!r} runs from {lowest:g} to "
            f"{highest:g}. Give a threshold, as in threshold='>= {highest:g}' (--threshold); or "
            "for counts, scale='rate' (--scale rate)."
        )
    if settings.threshold and lowest == highest:
        raise NotTestableError(
            f"{'Every' if lowest else 'No'} reading of {outcome!r} is {settings.threshold}, so "
            "nothing can differ. Check the threshold and its unit."
        )
    if roles.offset and survey.not_at_risk:
        raise NotTestableError(
            f"The offset {roles.offset.name!r} is zero or negative for {survey.not_at_risk:,} of "
            "the readings. Give the time at risk, not its logarithm, and drop rows with none."
        )


def _require_usable(survey: Survey, roles: Roles, outcome: str) -> None:
    name = roles.name
    if survey.lows[0] == survey.highs[0]:
        raise NotTestableError(f"Every reading of {outcome!r} is the same, so nothing can differ.")
    if survey.sizes.min() < 2:
        raise NotTestableError(
            f"Group {roles.labels[survey.sizes.argmin()]!r} of {name!r} has fewer than two "
            f"subjects with a reading of {outcome!r}. Merge it with another group, or leave it out."
        )
    if survey.lows[1] == survey.highs[1]:
        raise NotTestableError(
            f"{name!r} is the same at every reading of {outcome!r}, so it can have no effect."
        )
    for what, low, high in zip((outcome, name), survey.lows, survey.highs, strict=False):
        if high - low < _LEAST_RANGE:
            raise NotTestableError(
                f"{what!r} varies by only {high - low:.1g}, which is too little to compute with. "
                "Give it in smaller units, or take its logarithm."
            )


def _schedule(
    passes: Passes,
    survey: Survey,
    sample: Block,
    roles: Roles,
    settings: EstimateSettings,
    starts: Starts | None,
) -> Schedule:
    changes = bool(survey.changes[1] or starts)
    visits, schedule = likely_visits(sample.times, np.array(settings.at or [])), None
    if len(visits):
        attendance = passes.total(ATTENDANCE, len(roles.labels), visits)
        schedule = Schedule.of_visits(visits, attendance, changes, changes and not starts)
    schedule = schedule or Schedule.irregular(survey.ends, survey.sizes, sample, changes)
    if schedule is None or not len(sample.between(*schedule.compared).times):
        spans = zip(roles.labels, survey.ends[0, :, 0], -survey.ends[1, :, 0], strict=True)
        each = "; ".join(
            f"{label!r} from {' to '.join(settings.texts(*ends))}" for label, *ends in spans
        )
        raise NotTestableError(
            f"The groups of {roles.name!r} have no follow-up in common, with "
            "two or more subjects of each, so they cannot be told from a change over time "
            f"({each}). Put all subjects on one time scale, such as time since enrolment."
        )
    return schedule


def _table_times(schedule: Schedule, sample: Block, settings: EstimateSettings) -> np.ndarray:
    if (at := settings.at) is None:
        return reported_times(schedule, sample, year_in(*settings.clock))
    times, visits, (start, stop) = np.array(at), schedule.compared_visits, schedule.compared
    if schedule.scheduled:
        nearest = visits[np.abs(times[:, None] - visits).argmin(axis=1)]
        if (wrong := ~np.isclose(times, nearest, rtol=1e-6, atol=1e-9 * (stop - start))).any():
            shown: list[Any] = [float(f"{each:.7g}") for each in (times[wrong][0], *visits)]
            if is_dated(*settings.clock):
                shown = date_texts([times[wrong][0], *visits], *settings.clock)
            raise NotTestableError(
                f"Time {str(shown[0]).removesuffix('.0')} in at is not a visit at which the groups "
                f"can be compared. Choose from: {listed(shown[1:], 20)}."
            )
        return np.unique(nearest)
    # The first reading is seldom made at the very start, nor the last at the very end.
    margin = 0.025 * np.ptp(np.quantile(sample.times, [0.05, 0.95]))
    if (wrong := (times < start - margin) | (times > stop + margin)).any():
        time, first, last = settings.texts(times[wrong][0], start, stop)
        raise NotTestableError(
            f"Time {time} in at is outside the follow-up that the groups have in "
            f"common, from {first} to {last}."
        )
    return times


def _require_units(data: ModelData) -> None:
    units, name = data.units_in_groups, data.roles.name
    if units.min() >= 2:
        return
    who = (
        f"group {data.roles.labels[units.argmin()]!r} of {name!r}"
        if len(units) > 1
        else "the cohort"
    )
    if data.cluster and data.census.subjects.min() >= 2:
        raise NotTestableError(
            f"All of {who} is in one cluster of {data.cluster.name!r}, so its difference cannot "
            "be told from that cluster's own. Use smaller clusters, or none."
        )
    raise NotTestableError(
        f"Fewer than two subjects in {who} were seen in the groups' common follow-up."
    )


# --- What is learnt of the readings before a model is chosen: a sample, ranges and counts.


def least(*parts: np.ndarray) -> np.ndarray:
    return reduce(np.minimum, parts)


def greatest(*parts: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, parts)


def _add_each(*parts: list[np.ndarray]) -> list[np.ndarray]:
    return list(map(add, *parts))


def _groups_of(readings: Block, n_groups: int) -> np.ndarray:
    """With an exposure, everyone is in one group."""
    return (
        readings.exposure.astype(np.int64) if n_groups > 1 else np.zeros(len(readings.times), int)
    )


class Survey(NamedTuple):
    """Its columns are the values, the exposure, the changing covariates and the fixed ones."""

    sample: list[Block]
    sizes: np.ndarray  # [group]: subjects
    ends: np.ndarray  # see `Spells.ends`
    lows: np.ndarray  # [column]
    highs: np.ndarray
    not_finite: np.ndarray  # [column]
    changes: np.ndarray  # [column along the readings]: how often it does within subjects
    # For each covariate, [level; its size, its weight and its weighted sums of the exposure].
    levels: list[np.ndarray]
    not_binary: int
    not_at_risk: int


def _survey(
    readings: Block, n_groups: int, n_levels: list[int], sampled: np.ndarray | None, most: int
) -> Survey:
    spells = Spells.of(readings, _groups_of(readings, n_groups))
    along = [readings.values, readings.exposure, *readings.changing.T]
    columns, first = [*along, *readings.fixed.T], readings.exposure[readings.bounds[:-1]]
    terms = [first == group for group in range(n_groups)] if n_groups > 1 else [first]
    levels = []
    for at, (column, size) in enumerate(zip(columns[2:], n_levels, strict=True), 2):
        codes = column.astype(np.int64) if size else np.empty(0, np.int64)
        weighted = [readings.weight * each for each in (1, *terms) if size and at >= len(along)]
        sums = [np.bincount(codes, each, size) for each in weighted]
        levels.append(np.column_stack([np.bincount(codes, minlength=size), *sums]))
    sample = readings if sampled is None else readings.of_subjects(np.isin(readings.rank, sampled))
    return Survey(
        [
            sample
            if sample.counts.max(initial=0) <= most
            else sample.in_standard_order().thinned(most)
        ],
        np.bincount(spells.group, minlength=n_groups),
        spells.ends(n_groups),
        np.array([column.min() for column in columns]),
        np.array([column.max() for column in columns]),
        np.array([np.count_nonzero(~np.isfinite(column)) for column in columns]),
        np.array([np.count_nonzero(readings.changes(column)) for column in along]),
        levels,
        int(np.count_nonzero((readings.values != 0) & (readings.values != 1))),
        int(np.count_nonzero(readings.offset <= 0)),
    )


SURVEY = Reduction(
    "survey",
    _survey,
    ByField(
        **dict.fromkeys(
            ("sample", "sizes", "not_finite", "changes", "not_binary", "not_at_risk"), add
        ),
        ends=merge_ends,
        lows=least,
        highs=greatest,
        levels=_add_each,
    ),
)


_SWITCHES = Reduction("starts", Switches.of, ByField(into=add, when=least, ever=add, ends=least))


def _attendance(readings: Block, n_groups: int, visits: np.ndarray) -> Attendance:
    return Attendance.of(readings, _groups_of(readings, n_groups), n_groups, visits)


ATTENDANCE = Reduction(
    "visits",
    _attendance,
    ByField(subjects=add, together=add, readings=add, strays=add, exposure_ends=least),
)


class Census(NamedTuple):
    """Of the readings that are used."""

    n_subjects: int
    n_changing: int
    subjects: np.ndarray  # [group]
    readings: np.ndarray
    ends: np.ndarray  # [2, group]: the first time, and minus the last
    followed: np.ndarray  # [group, time]: subjects who are seen then or later
    observed: np.ndarray  # [weight or weighted sum of the values, group, time of the table]
    with_events: np.ndarray  # [0 or 1, group]: subjects who ever have 0, or more
    totals: np.ndarray  # [of the values or of the times at risk, group]
    in_clusters: np.ndarray  # [group, cluster]: whether it has subjects there


def _census(
    readings: Block,
    n_groups: int,
    times: np.ndarray,
    windows: np.ndarray,
    n_clusters: int,
    binary: bool,
) -> Census:
    group = _groups_of(readings, n_groups)
    spells, ends = Spells.of(readings, group), np.full((2, n_groups), np.inf)
    np.minimum.at(ends[0], spells.group, spells.first)
    np.minimum.at(ends[1], spells.group, -spells.last)
    reached = spells.group * (len(times) + 1) + np.searchsorted(times, spells.last, "right")
    leaving = np.bincount(reached, minlength=n_groups * (len(times) + 1)).reshape(n_groups, -1)
    events = np.zeros((2, n_groups, len(readings.counts) * binary), bool)
    in_clusters = np.zeros((n_groups, n_clusters), bool)
    if binary:
        events[1 * (readings.values > 0), group, readings.owner] = True
    if n_clusters:
        in_clusters[spells.group, readings.cluster[spells.owner]] = True
    changes = np.flatnonzero(readings.changes(readings.exposure))
    return Census(
        len(readings.counts),
        len(np.unique(np.searchsorted(readings.bounds, changes, "right"))),
        leaving.sum(axis=1),
        np.bincount(group, minlength=n_groups),
        ends,
        leaving[:, :0:-1].cumsum(axis=1)[:, ::-1],
        _observed(readings, group, n_groups, windows),
        events.sum(axis=2),
        np.array(
            [np.bincount(group, own, n_groups) for own in (readings.values, readings.at_risk)]
        ),
        in_clusters,
    )


def _observed(readings: Block, group: np.ndarray, n_groups: int, windows: np.ndarray) -> np.ndarray:
    """A subject counts once in a window, however often it was seen there."""
    sums = np.zeros((2, n_groups, len(windows)))
    for at, (start, stop) in enumerate(windows):
        rows = np.flatnonzero((readings.times >= start) & (readings.times <= stop))
        owner = readings.owner[rows]
        weights = readings.weight[owner] / np.bincount(owner)[owner]
        for own, each in zip(sums, (weights, weights * readings.values[rows]), strict=True):
            own[:, at] = np.bincount(group[rows], each, n_groups)
    return sums


CENSUS = Reduction(
    "count",
    _census,
    ByField(
        **dict.fromkeys(("n_subjects", "n_changing", "subjects", "readings"), add),
        ends=least,
        followed=add,
        observed=add,
        with_events=add,
        totals=add,
        in_clusters=greatest,
    ),
)


class SubjectRows(NamedTuple):
    rows: np.ndarray


def _by_cluster(readings: Block, of_tiles: Callable[..., Any], shared: tuple) -> list[np.ndarray]:
    return [by_cluster(SubjectRows(rows), codes) for rows, codes in of_tiles(readings, *shared)]


_BY_CLUSTER = Reduction("clusters", _by_cluster, add, is_quick=False)


@dataclass(frozen=True)
class BlockReader:
    """Gives a stored block as the model takes it: on its scale, and in order of time."""

    settings: EstimateSettings
    fixed_baselines: list[int]  # their places among the covariates
    changing_baselines: list[int]
    span: tuple[float, float] | None = None
    visits: np.ndarray | None = None  # if rounding has blurred their times

    def __call__(self, block: StoredBlock | Block) -> Block:
        readings = block if isinstance(block, Block) else self._on_scale(block.load())
        readings = readings if self.visits is None else at_visits(readings, self.visits)
        return readings if self.span is None else readings.between(*self.span)

    def _on_scale(self, block: Block) -> Block:
        baselines = (block.fixed, self.fixed_baselines), (block.changing, self.changing_baselines)
        with np.errstate(all="ignore"):  # the survey refuses what is not finite
            for covariates, places in baselines:
                covariates[:, places] = self.settings.scale.of_baseline(covariates[:, places])
            return replace(block, values=self.settings.to_model(block.values)).in_time_order()


@dataclass(frozen=True)
class Passes:
    blocks: Sequence[StoredBlock | Block]
    read: BlockReader
    runner: Runner

    def total(self, reduction: Reduction, *shared: Any) -> Any:
        """The reduction's `chunk` takes a block's `Block`."""
        on_blocks = replace(
            reduction, chunk=_on_readings, combine=partial(_of_some, reduction.combine)
        )
        return on_blocks.run(self.runner, self.blocks, self.read, reduction.chunk, shared)

    def within(self, span: tuple[float, float]) -> Passes:
        return replace(self, read=replace(self.read, span=span))

    def at_visits(self, visits: np.ndarray) -> Passes:
        return replace(self, read=replace(self.read, visits=visits))

    def held(self, everything: Block) -> Passes:
        """For a cohort so small that its sample is all of it."""
        return Passes([everything], self.read, Runner(serial=True))


def _on_readings(
    block: StoredBlock | Block, read: BlockReader, chunk: Callable[..., Any], shared: tuple
) -> Any:
    """None for a block that has no reading in the common follow-up."""
    return chunk(readings, *shared) if len((readings := read(block)).times) else None


def _of_some(combine: Callable[..., Any], *parts: Any) -> Any:
    found = [part for part in parts if part is not None]
    return combine(*found) if found else None
