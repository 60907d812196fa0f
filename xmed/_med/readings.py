"""The readings as records, in blocks of subjects or slabs of values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd

from xmed._core.errors import NotTestableError, listed
from xmed._core.exchange import Dealt, exchanged
from xmed._core.jobs import Runner, add
from xmed._core.scratch import Scratch, ScratchArray
from xmed._med.arithmetic import noise
from xmed._med.arithmetic.defaults import default_domain
from xmed._med.arithmetic.noise import with_noise
from xmed._med.arithmetic.records import (
    Sample,
    first_values,
    record_type,
    reordered,
    sorted_within_subjects,
)
from xmed._med.arithmetic.trend import PooledTrend
from xmed._med.engines.draws import Strata, by_size
from xmed._study.adjustment import tiles_of
from xmed._study.arithmetic.blocks import (
    effective_sizes,
    inverse,
    reading_weights,
    subject_cuts,
    variance_sizes,
    weight_powers,
)
from xmed._study.arithmetic.propensity import Propensity
from xmed._study.cautions import few_carriers
from xmed._study.groups import Groups
from xmed._study.roles import LARGEST_TO_MULTIPLY, Demands
from xmed._study.selection import Selection, StoredBlock
from xmed._study.study import Study
from xmed._study.subjects import StratumLabels, Subjects


@dataclass(frozen=True)
class IndependentUnits:
    """What is independent: clusters, or else subjects."""

    count: int
    weights: np.ndarray  # [power from 0 to 4, group]: of the weight that each has in the group
    clustered: bool = False
    most_df: float = np.inf  # less than the groups' own add up to, if they share clusters

    @classmethod
    def of_subjects(cls, weights: np.ndarray) -> IndependentUnits:
        return cls(int(weights[0].sum()), weights)

    @property
    def holding(self) -> np.ndarray:
        """[group]: the units that have some of it."""
        return self.weights[0].astype(np.int64)

    def df(self, groups: Sequence[int] | slice = slice(None)) -> float:
        """Welch's degrees of freedom, for a difference among these groups."""
        own = self.weights[:, groups]
        variances, each = 1 / effective_sizes(own), np.maximum(variance_sizes(own) - 1, 1)
        return float(min(variances.sum() ** 2 / (variances**2 / each).sum(), self.most_df))


@dataclass(frozen=True)
class Readings:
    """Blocks of records, in which each subject's readings are together and sorted by value."""

    blocks: list[ScratchArray]
    counts: list[np.ndarray]  # for each block, its subjects' numbers of readings
    groups: Groups
    strata: Strata
    used: np.ndarray  # for each of the cohort's subjects, whether it is here
    scales: np.ndarray  # each outcome's pooled standard deviation if there are several, else 1
    units: IndependentUnits

    def __len__(self) -> int:
        return sum(len(block) for block in self.blocks)

    @property
    def n_outcomes(self) -> int:
        return self.blocks[0].dtype["value"].shape[0]

    @property
    def is_plain(self) -> bool:
        """Whether there are no clusters, no covariates, and no weights that differ."""
        same_weights = np.allclose(self.units.weights[2], self.units.weights[0], rtol=1e-12)
        return same_weights and "unit" not in (self.blocks[0].dtype.names or ())

    def map(self, runner: Runner, name: str, function: Callable[..., Any], *shared: Any) -> list:
        """`function(records, *shared)` for each block."""
        return runner.map(name, _on_records, self.blocks, function, shared)

    def changed(
        self, runner: Runner, scratch: Scratch, name: str, change: Callable[..., Any], *shared: Any
    ) -> Readings:
        """The readings with `change(records, *shared)` in place of each block's records."""
        return replace(self, blocks=self.map(runner, name, _put, scratch, change, shared))

    def split(self, most_readings: int, most_subjects: int | None = None) -> list[ScratchArray]:
        """The same readings in blocks no larger than this, unless one subject is."""
        return [
            block.part(start, stop)
            for block, counts in zip(self.blocks, self.counts, strict=True)
            for start, stop in pairwise(subject_cuts(counts, most_readings, most_subjects)[1])
        ]


def _on_records(block: ScratchArray, function: Callable[..., Any], shared: tuple) -> Any:
    return function(block.load(), *shared)


def _put(
    records: np.ndarray, scratch: Scratch, change: Callable[..., Any], shared: tuple
) -> ScratchArray:
    return scratch.put(change(records, *shared))


# --- Selected readings as records, numbered for resampling and sorted by value within subjects.

_NUMBERING_TYPE = [("subject", "i4")]
_UNIT_FIELDS = [("unit", "i4"), ("leverage", "f8")]


def extract(
    study: Study, selection: Selection, propensity: Propensity | None, permuted: bool
) -> tuple[Readings, Sample]:
    """The records, with the `propensity`'s weights if there is one; and a sample of them."""
    subjects, runner, scratch = study.subjects, study.runner, study.scratch
    used, picked = selection.counts > 0, selection.sampled_ranks
    cuts = list(accumulate((len(block.subjects) for block in selection.blocks), initial=0))
    numbers: list[Any] = list(starmap(range, pairwise(cuts)))
    units, strata = None, Strata(selection.groups.subjects[None], np.ones(1, np.int64), [])
    if subjects.strata or subjects.id_rank is not None or study.roles.cluster:
        numbering, strata, units = _numbering(study, selection, propensity, permuted)
        numbers = list(starmap(scratch.put(numbering[used]).part, pairwise(cuts)))
    blocks = zip(selection.blocks, numbers, strict=True)
    shared = propensity, len(subjects.labels), picked, scratch
    copies = runner.map("records", _as_records, blocks, *shared)
    arrays, samples, moments, weights = map(list, zip(*copies, strict=True))
    counts = np.split(selection.counts[used], cuts[1:-1])
    scales = _pooled_scales(moments) if selection.blocks[0].other_values else np.ones(1)
    units = units or IndependentUnits.of_subjects(add(*weights))
    readings = Readings(arrays, counts, selection.groups, strata, used, scales, units)
    return readings, Sample.joined(samples, len(picked) / cuts[-1])


def _numbering(
    study: Study, selection: Selection, propensity: Propensity | None, permuted: bool
) -> tuple[np.ndarray, Strata, IndependentUnits | None]:
    """A record for each of the cohort's subjects, where their order alone does not number them."""
    subjects, used, clustered = study.subjects, selection.counts > 0, bool(study.roles.cluster)
    numbering = np.zeros(len(used), _NUMBERING_TYPE + _UNIT_FIELDS * clustered)
    numbering["subject"], strata = numbered(subjects, used)
    if not clustered:
        return numbering, strata, None
    by_id, arrays = subjects.by_id(used), selection.subject_arrays
    parts = study.runner.map("clusters", _clusters_and_weights, arrays, propensity)
    order = (np.cumsum(used) - 1)[by_id]
    codes, weight = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
    unit, group = pd.factorize(codes)[0], subjects.group[by_id]
    units, numbering["leverage"][by_id] = _cluster_units(unit, group, weight, len(subjects.labels))
    if permuted:
        unit, strata = _cluster_strata(unit, group, by_id, subjects)
    numbering["unit"][by_id] = unit
    return numbering, strata, units


def _weights_of(subjects: np.ndarray, propensity: Propensity | None) -> np.ndarray:
    if propensity is None:
        return subjects["weight"].copy()
    return np.concatenate(
        [propensity.weights(t, propensity.chances(t)) for t in tiles_of(subjects)]
    )


def _clusters_and_weights(
    array: ScratchArray, propensity: Propensity | None
) -> tuple[np.ndarray, np.ndarray]:
    subjects = array.load()
    return subjects["cluster"].astype(np.int32), _weights_of(subjects, propensity)


def _cluster_units(
    unit: np.ndarray, group: np.ndarray, weight: np.ndarray, n_groups: int
) -> tuple[IndependentUnits, np.ndarray]:
    """Also each subject's leverage: the share of its group's weight in the rest of its cluster."""
    cell, cells = pd.factorize(unit * n_groups + group)
    held = np.bincount(cell, weight)
    powers = weight_powers(held, cells % n_groups, n_groups)
    shares = np.bincount(unit, weight / powers[1, group])
    most_df = max(np.square(shares @ shares) / np.sum(shares**4) - 1, 1)
    leverage = (held[cell] - weight) / powers[1, group]
    return IndependentUnits(len(shares), powers, True, most_df), leverage


def _as_records(
    numbered: tuple[StoredBlock, ScratchArray | range],
    propensity: Propensity | None,
    n_groups: int,
    sampled_ranks: np.ndarray,
    scratch: Scratch,
) -> tuple[ScratchArray, Sample, np.ndarray, np.ndarray]:
    """Also joint outcomes' counts, means and sums of squares; and the powers of the weights."""
    block, numbers = numbered
    if isinstance(numbers, range):
        numbering = np.arange(numbers.start, numbers.stop, dtype=np.int32).view(_NUMBERING_TYPE)
    else:
        numbering = numbers.load()
    subjects = block.subjects.load()
    columns = [array.load() for array in (block.values, *block.other_values)]
    counts, weight = subjects["count"], _weights_of(subjects, propensity)
    clustered = "unit" in (numbering.dtype.names or ())
    records = np.empty(len(block.times), record_type(len(columns), clustered or bool(propensity)))
    if clustered:
        for name, _ in _UNIT_FIELDS:
            records[name] = numbering[name].repeat(counts)
    elif propensity:
        records["unit"], records["leverage"] = numbering["subject"].repeat(counts), 0
    records["time"], records["subject"] = block.times.load(), numbering["subject"].repeat(counts)
    for index, values in enumerate(columns):
        records["value"][:, index] = values
    records["weight"] = reading_weights(weight, counts)
    records["group"] = subjects["group"].repeat(counts)
    records = sorted_within_subjects(records)
    picked = np.isin(subjects["rank"], sampled_ranks).repeat(counts)
    sample = Sample.of(records[picked], len(sampled_ranks))
    moments = [(len(c), c.mean(), c.var() * len(c)) for c in columns if block.other_values]
    powers = weight_powers(weight, subjects["group"], n_groups)
    return scratch.put(records), sample, np.array(moments).T, powers


def _pooled_scales(moments: list[np.ndarray]) -> np.ndarray:
    counts, means, squares = np.stack(moments, axis=1)
    mean = np.average(means, weights=counts, axis=0)
    scales = np.sqrt((squares + counts * (means - mean) ** 2).sum(axis=0) / counts.sum(axis=0))
    # A constant outcome adds nothing to any distance, whatever it is divided by.
    return np.where(scales > 0, scales, 1.0)


# --- Sort the readings by value, out of core, into slabs of about equal size.

_SAMPLE_FOR_EACH_SLAB = 1024

Arrange = Callable[[np.ndarray, np.ndarray], np.ndarray]  # like `reordered`


@dataclass(frozen=True)
class Slabs:
    """Records in ascending order of value, within and across the arrays."""

    arrays: list[ScratchArray]
    centre: float  # a typical value

    def quantiles(self, levels: np.ndarray, runner: Runner) -> np.ndarray:
        """Of all the values, unweighted."""
        starts = np.cumsum([0, *map(len, self.arrays)])
        rows = (levels * (starts[-1] - 1)).astype(np.int64)
        wanted = [rows[(low <= rows) & (rows < high)] - low for low, high in pairwise(starts)]
        return np.concatenate(
            runner.map("knots", _values_at, zip(self.arrays, wanted, strict=True))
        )


def _values_at(wanted: tuple[ScratchArray, np.ndarray]) -> np.ndarray:
    slab, rows = wanted
    return slab.load()["value"][rows, 0] if len(rows) else np.empty(0)


def sort_into_slabs(
    blocks: list[ScratchArray],
    size: int,
    runner: Runner,
    scratch: Scratch,
    arrange: Arrange = reordered,
) -> Slabs:
    """`arrange` may add fields to a block's records, whose subjects are still together."""
    total = sum(map(len, blocks))
    n_slabs = -(-total // size)
    starts = list(accumulate(map(len, blocks), initial=0))
    placed = list(zip(blocks, starts, strict=False))
    share = min(_SAMPLE_FOR_EACH_SLAB * n_slabs / total, 1.0)
    sample = np.sort(np.concatenate(runner.map("sample", _sample, placed, share)))
    cuts = sample[np.arange(1, n_slabs) * len(sample) // n_slabs]
    dealt = runner.map("partition", _deal, placed, cuts, arrange, scratch)
    pieces = exchanged(dealt, runner, scratch)
    slabs = runner.map("sort", _sort, pieces, scratch)
    scratch.discard([piece for own in pieces for piece in own])
    return Slabs(slabs, float(sample[len(sample) // 2].real))


def _sample(placed: tuple[ScratchArray, int], share: float) -> np.ndarray:
    """Value and position, as complex numbers, which sort in that order and never tie."""
    block, start = placed
    rows = np.random.default_rng(start).integers(len(block), size=int(share * len(block)) + 1)
    return block.load()["value"][rows, 0] + 1j * (start + rows)


def _deal(
    placed: tuple[ScratchArray, int],
    cuts: np.ndarray,
    arrange: Arrange,
    scratch: Scratch,
) -> Dealt:
    block, start = placed
    records = block.load()
    values = first_values(records)
    slab = np.searchsorted(cuts.real, values)
    tied = np.flatnonzero(np.append(cuts.real, np.inf)[slab] == values)
    slab[tied] = np.searchsorted(cuts, values[tied] + 1j * (start + tied))
    order = np.argsort(slab.astype(np.min_scalar_type(len(cuts))), kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(slab, minlength=len(cuts) + 1)))
    return Dealt(scratch.put(arrange(records, order)), bounds)


def _sort(pieces: list[ScratchArray], scratch: Scratch) -> ScratchArray:
    parts = [piece.load() for piece in pieces]
    places = inverse(np.argsort(np.concatenate([first_values(part) for part in parts])))
    slab, ends = np.empty(len(places), parts[0].dtype), list(accumulate(map(len, parts)))
    for part, own_places in zip(parts, np.split(places, ends[:-1]), strict=True):
        slab.put(own_places, part)
    return scratch.put(slab)


# --- The readings of two of the groups, taken from those of all without reading or sorting again.


@dataclass(frozen=True)
class Pair:
    """Its subjects are numbered as if the cohort held no others."""

    chosen: list[int]
    subjects: Subjects
    used: np.ndarray
    strata: Strata
    numbers: ScratchArray  # for each subject's number among all groups, that within the pair
    runner: Runner
    scratch: Scratch

    @classmethod
    def of(
        cls,
        readings: Readings,
        subjects: Subjects,
        chosen: list[int],
        runner: Runner,
        scratch: Scratch,
    ) -> Pair:
        own = subjects.only(*chosen)
        used = readings.used & (own.group >= 0)
        among_all, _ = numbered(subjects, readings.used)
        within, strata = numbered(own, used)
        numbers = np.full(np.count_nonzero(readings.used), -1, np.int32)
        numbers[among_all[used]] = within[used]
        return cls(chosen, own, used, strata, scratch.put(numbers), runner, scratch)

    def readings(self, everyone: Readings) -> Readings:
        ends = np.cumsum([len(counts) for counts in everyone.counts])
        kept = np.split(self.used[everyone.used], ends[:-1])
        counts = [own[keep] for own, keep in zip(everyone.counts, kept, strict=True) if keep.any()]
        return replace(
            everyone,
            blocks=self.records(everyone.blocks),
            counts=counts,
            groups=everyone.groups.only(self.chosen),
            strata=self.strata,
            used=self.used,
            units=IndependentUnits.of_subjects(
                np.tile(everyone.groups.subjects[self.chosen], (5, 1))
            ),
        )

    def records(self, arrays: list[ScratchArray]) -> list[ScratchArray]:
        """The pair's records in blocks or slabs, in the order that they had."""
        arguments = self.numbers, self.chosen[1], self.scratch
        return list(filter(None, self.runner.map("pair", _of_pair, arrays, *arguments)))


def _of_pair(
    array: ScratchArray, numbers: ScratchArray, second: int, scratch: Scratch
) -> ScratchArray | None:
    records = array.load()
    renumbered = numbers.load()[records["subject"]]
    rows = np.flatnonzero(renumbered >= 0)
    if not len(rows):
        return None
    records = records.take(rows)
    records["subject"], records["group"] = renumbered[rows], records["group"] == second
    return scratch.put(records)


# --- The values as they are compared: on one scale, with noise evened out, and without the trend.

DEMANDS = Demands(largest=LARGEST_TO_MULTIPLY)


def records_of(study: Study, selection: Selection) -> tuple[Readings, Sample]:
    """Of a study with no covariates or clusters. The selection's own blocks are discarded."""
    selection.groups.require_two_subjects(listed(each.name for each in study.outcomes))
    found = extract(study, selection, None, permuted=True)
    study.scratch.discard(selection.arrays)
    return found


def carriers_if_few(selection: Selection, sample: Sample, runner: Runner) -> int:
    """Of a rare outcome; 0 for any other, and for several outcomes together."""
    if sample.values.shape[1] > 1:
        return 0
    firsts = np.flatnonzero(np.diff(sample.subjects, prepend=-1))
    return few_carriers(selection, sample.values[firsts, 0], runner)


@dataclass(frozen=True)
class Changes:
    """Each step gives a copy, or the same readings if it has nothing to do."""

    runner: Runner
    scratch: Scratch

    def augmented(self, readings: Readings, variances: np.ndarray, seed: int) -> Readings:
        if not variances.any():
            return readings
        return readings.changed(self.runner, self.scratch, "augment", with_noise, variances, seed)

    def standardised(self, readings: Readings, trend: PooledTrend | None = None) -> Readings:
        if trend is None and readings.n_outcomes == 1:
            return readings
        change = _standardised, trend, readings.scales
        return readings.changed(self.runner, self.scratch, "standardise", *change)


def _standardised(records: np.ndarray, trend: PooledTrend | None, scales: np.ndarray) -> np.ndarray:
    records = records.copy()
    if trend is not None:
        records["value"] -= trend.at(records["time"])
    records["value"] /= scales
    return sorted_within_subjects(records)


def estimate_noise(
    readings: Readings, sample: Sample, runner: Runner, with_spread: bool = False
) -> list[noise.Noise]:
    """Each group's noise. `with_spread` adds, on heavy tails, how far the estimates can stray."""
    groups = readings.groups
    start, stop = default_domain(sample, groups.subjects)[0]
    shared = len(groups), (stop - start) or 1.0
    blocks = readings.map(runner, "noise", noise.sum_differences, *shared)
    found = noise.estimate_noise(blocks, groups.labels, groups.subjects, groups.readings)
    if not with_spread or not any(each.heavy_tailed for each in found):
        return found
    last_bin = None
    if any(each.estimator != noise.SECOND_DIFFERENCES for each in found):
        last_bin = noise.last_close_bin(np.sum([block.gaps for block in blocks], axis=(0, 1)))
    spreads = readings.map(runner, "noise", noise.spread_between_subjects, *shared, last_bin)
    return [
        replace(each, spread=own) for each, own in zip(found, np.sum(spreads, axis=0), strict=True)
    ]


# --- Number the subjects so that each stratum is a run of consecutive numbers.


def numbered(subjects: Subjects, used: np.ndarray) -> tuple[np.ndarray, Strata]:
    """Each used subject's number for resampling, by its stratum and id; and the strata."""
    rows, numbers = subjects.by_id(used), np.zeros(len(used), np.int32)
    group = subjects.group[rows]
    sizes = np.array([np.count_nonzero(group == index) for index in range(len(subjects.labels))])
    if subjects.strata is None:
        numbers[rows] = np.arange(len(rows), dtype=np.int32)
        return numbers, Strata(sizes[None], np.ones(1, np.int64), [])
    numbers[rows], strata = _by_stratum(group, sizes, subjects.strata.codes[rows], subjects.strata)
    return numbers, strata


def _by_stratum(
    group: np.ndarray, subjects: np.ndarray, stratum: np.ndarray, labels: StratumLabels
) -> tuple[np.ndarray, Strata]:
    """Numbers for subjects that are given in the order of their ids, and their strata."""
    stratum, codes = pd.factorize(stratum)  # by first subject, so that names do not matter
    n_groups = len(subjects)
    members = np.bincount(stratum * n_groups + group, minlength=len(codes) * n_groups)
    members = members.reshape(-1, n_groups)
    unmixed = (members > 0).sum(axis=1) == 1
    order = np.lexsort((*members.T[by_size(subjects)], unmixed))
    members = members[order]
    firsts = np.flatnonzero(np.append(True, (members[1:] != members[:-1]).any(axis=1)))
    numbers = inverse(np.argsort(inverse(order)[stratum], kind="stable"))
    examples = [labels.describe(code) for code in codes[unmixed][:5]]
    return numbers, Strata(members[firsts], np.diff(firsts, append=len(members)), examples)


def _cluster_strata(
    unit: np.ndarray, group: np.ndarray, rows: np.ndarray, subjects: Subjects
) -> tuple[np.ndarray, Strata]:
    """The same for whole clusters. `unit` numbers those of the cohort's `rows` as they come."""
    first = np.unique(unit, return_index=True)[1]
    sizes = np.bincount(group[first], minlength=len(subjects.labels))
    if subjects.strata is None:
        return unit, Strata(sizes[None], np.ones(1, np.int64), [])
    stratum = subjects.strata.codes[rows]
    if (stratum != stratum[first][unit]).any():
        raise NotTestableError(
            "Some clusters lie in several strata, so they cannot be permuted whole within those. "
            "Leave out the strata, or give them as adjust (--adjust)."
        )
    numbers, strata = _by_stratum(group[first], sizes, stratum[first], subjects.strata)
    return numbers[unit], strata
