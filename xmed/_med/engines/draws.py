"""A batch of resamples, from which any subject's label or sign can be had on its own.

Resample k gives subject i the i-th word of random stream k. A permutation ranks the words in each
stratum and deals the groups out in that order. So a job that holds readings of scattered
subjects needs only the words at which the groups change, never the labels of everyone.
Resample 0 is the observed labelling.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from xmed._core.splitmix import stream_keys
from xmed._med.engines import draw_loops
from xmed._study.arithmetic.records import column
from xmed._study.arithmetic.strata import Strata, by_size, multinomial

PADDING = 16  # batches are padded to whole bytes of bits
# Up to this size a subject's rank is counted afresh, so matched sets need no table of limits.
_SMALL = 16
_MOST_BYTES_KEPT = 2**24
_FEWEST_WORTH_KEEPING = 256  # fewer bits are as quick to draw again as to fetch


class Draw(Protocol):
    @property
    def resamples(self) -> range: ...

    def bits(self, records: np.ndarray) -> np.ndarray:
        """For each record, a bit for each resample: [record, byte], lowest bit first."""


def bits_by_subject(draw: Draw, records: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`draw.bits` for parts of `records`, drawing once for each subject if there are few enough."""
    if len(draw.resamples) < _FEWEST_WORTH_KEEPING:
        return draw.bits
    subjects = records["subject"]
    n_numbers = int(subjects.max(initial=0)) + 1
    if n_numbers * (padded(draw.resamples) // 8 + 16) > _MOST_BYTES_KEPT:  # with two indices each
        return draw.bits
    one_row = np.full(n_numbers, -1)
    one_row[subjects] = np.arange(len(records))
    bits, place = draw.bits(records.take(one_row[one_row >= 0])), np.cumsum(one_row >= 0) - 1
    return lambda part: bits.take(place[part["subject"]], axis=0)


def padded(resamples: range) -> int:
    return -(-len(resamples) // PADDING) * PADDING


def _keys(seed: int, purpose: str, resamples: range) -> np.ndarray:
    return stream_keys(seed, purpose, resamples.start + np.arange(padded(resamples)))


def _with_observed(bits: np.ndarray, resamples: range, member: np.ndarray) -> np.ndarray:
    if resamples.start == 0:
        bits[:, 0] = bits[:, 0] & 0xFE | member
    return bits


@dataclass(frozen=True)
class Observed:
    """Resample 0 alone."""

    group: int
    resamples: range = range(1)

    def bits(self, records: np.ndarray) -> np.ndarray:
        empty = np.zeros((len(records), PADDING // 8), np.uint8)
        return _with_observed(empty, self.resamples, records["group"] == self.group)


class _Kinds(NamedTuple):
    """For each kind of stratum. In each stratum the group takes the ranks low <= rank < high."""

    start: np.ndarray  # the first subject
    size: np.ndarray
    low: np.ndarray
    high: np.ndarray
    by_limits: np.ndarray  # whether its strata have rows in the table of limits
    by_ranks: np.ndarray
    first_limit: np.ndarray

    @classmethod
    def of(cls, strata: Strata, group: int) -> _Kinds:
        order = by_size(strata.repeats @ strata.members).tolist()
        members, size = strata.members.astype(np.int64), strata.sizes.astype(np.int64)
        low, own = members[:, order[: order.index(group)]].sum(axis=1), members[:, group]
        moves = (own > 0) & (own < size)
        by_limits, by_ranks = moves & (size > _SMALL), moves & (size <= _SMALL)
        rows = strata.repeats * by_limits
        start = strata.starts[:-1].astype(np.int64)
        return cls(start, size, low, low + own, by_limits, by_ranks, np.cumsum(rows) - rows)


@dataclass(frozen=True)
class RandomLabels:
    """Random permutations within strata. A set bit puts the subject in `group`."""

    resamples: range
    group: int
    keys: np.ndarray
    kinds: _Kinds
    limits: np.ndarray  # [large stratum, lowest and highest word of the group, resample]

    @classmethod
    def of(cls, resamples: range, group: int, strata: Strata, seed: int) -> RandomLabels:
        kinds, keys = _Kinds.of(strata, group), _keys(seed, "labels", resamples)
        kind = np.repeat(np.arange(len(kinds.size)), strata.repeats * kinds.by_limits)
        size, low, high = kinds.size[kind], kinds.low[kind], kinds.high[kind]
        start = kinds.start[kind] + (np.arange(len(kind)) - kinds.first_limit[kind]) * size
        limits = np.zeros((len(kind), 2, len(keys)), np.uint64)
        limits[:, 1] = draw_loops.LARGEST_WORD
        used, cut_below, cut_above = slice(len(resamples)), low > 0, high < size
        limits[cut_below, 0, used] = _cuts(start, size, low, cut_below, keys[used]) + np.uint64(1)
        limits[cut_above, 1, used] = _cuts(start, size, high, cut_above, keys[used])
        return cls(resamples, group, keys, kinds, limits)

    def join(self, *later: RandomLabels) -> RandomLabels:
        """One batch from neighbouring ones, of which only the last may have padding."""
        parts = (self, *later)
        return replace(
            self,
            resamples=range(self.resamples.start, parts[-1].resamples.stop),
            keys=np.concatenate([part.keys for part in parts]),
            limits=np.concatenate([part.limits for part in parts], axis=2),
        )

    def bits(self, records: np.ndarray) -> np.ndarray:
        kinds, subjects = self.kinds, column(records, "subject")
        keys, limits = (np.require(each, None, ["C", "W"]) for each in (self.keys, self.limits))
        bits = np.zeros((len(records), len(keys) // 8), np.uint8)
        if len(kinds.size) == len(limits) == 1:  # no strata
            draw_loops.bits_by_limits(subjects, np.zeros_like(subjects), keys, limits, bits)
            return _with_observed(bits, self.resamples, records["group"] == self.group)
        kind = np.searchsorted(kinds.start, subjects, side="right") - 1
        stratum = (subjects - kinds.start[kind]) // kinds.size[kind]
        bits[(kinds.high - kinds.low == kinds.size)[kind]] = 0xFF
        if len(limits):
            rows = np.where(kinds.by_limits[kind], kinds.first_limit[kind] + stratum, -1)
            draw_loops.bits_by_limits(subjects, rows, keys, limits, bits)
        if (small := kinds.by_ranks[kind]).any():
            kind, ranked = kind[small], bits[small]
            size, low, high = kinds.size[kind], kinds.low[kind], kinds.high[kind]
            start = kinds.start[kind] + stratum[small] * size
            draw_loops.bits_by_ranks(subjects[small], start, size, low, high, keys, ranked)
            bits[small] = ranked
        return _with_observed(bits, self.resamples, records["group"] == self.group)


def count_large(strata: Strata) -> int:
    return int(strata.repeats[strata.mixed & (strata.sizes > _SMALL)].sum())


def _cuts(
    start: np.ndarray, size: np.ndarray, rank: np.ndarray, wanted: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """[wanted stratum, key]: a word that exactly `rank` of the stratum's words do not exceed."""
    cuts = np.empty((np.count_nonzero(wanted), len(keys)), np.uint64)
    if len(cuts):
        near = np.empty(8 << (int(size.max()).bit_length() // 2), np.uint64)
        draw_loops.find_cuts(start[wanted], size[wanted], rank[wanted], keys, near, cuts)
    return cuts


@dataclass(frozen=True)
class EverySplit:
    """Resample k is the k-th of all the ways to deal out the labels."""

    resamples: range
    group: int
    table: np.ndarray  # the bits of the subjects in mixed strata

    @classmethod
    def of(cls, resamples: range, group: int, strata: Strata) -> EverySplit:
        order = by_size(strata.repeats @ strata.members)
        mixed = strata.mixed
        numbers = np.maximum(resamples.start - 1 + np.arange(padded(resamples)), 0)
        dealt = [np.zeros((0, len(numbers)), bool)]
        for members in np.repeat(strata.members[mixed][:, order], strata.repeats[mixed], axis=0):
            numbers, own = np.divmod(numbers, multinomial(members.tolist()))
            dealt.append(order[_nth_splits(members, own)] == group)
        return cls(resamples, group, np.packbits(np.vstack(dealt), axis=1, bitorder="little"))

    def bits(self, records: np.ndarray) -> np.ndarray:
        member = records["group"] == self.group
        bits = np.repeat(member[:, None] * np.uint8(0xFF), self.table.shape[1], axis=1)
        moves = records["subject"] < len(self.table)
        bits[moves] = self.table[records["subject"][moves]]
        return _with_observed(bits, self.resamples, member)


def _nth_splits(members: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """[subject, number]: the groups in the arrangements with those lexicographic numbers."""
    left, each = np.repeat(members[:, None], len(numbers), axis=1), np.arange(len(numbers))
    ways = np.full(len(numbers), multinomial(members.tolist()))
    rows = []
    for remaining in range(members.sum(), 0, -1):
        shares = ways * left // remaining
        ends = np.cumsum(shares, axis=0)
        chosen = (ends <= numbers).sum(axis=0)
        ways = shares[chosen, each]
        numbers = numbers - (ends[chosen, each] - ways)
        left[chosen, each] -= 1
        rows.append(chosen)
    return np.array(rows)


@dataclass(frozen=True)
class Signs:
    """A fair coin for each subject. In resample 0 every sign is positive."""

    resamples: range
    seed: int

    def bits(self, records: np.ndarray) -> np.ndarray:
        keys = _keys(self.seed, "signs", self.resamples)
        upper_half = np.array([[2**63], [draw_loops.LARGEST_WORD]], np.uint64)
        limits = np.repeat(upper_half[None], len(keys), axis=2)
        subjects, bits = (
            column(records, "subject"),
            np.empty((len(records), len(keys) // 8), np.uint8),
        )
        draw_loops.bits_by_limits(subjects, np.zeros_like(subjects), keys, limits, bits)
        return _with_observed(bits, self.resamples, np.ones(len(records), bool))
