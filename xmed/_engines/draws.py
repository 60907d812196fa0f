"""A batch of resamples, from which any subject's label or sign can be had on its own.

Resample k gives unit i the i-th word of random stream k. A permutation ranks the words in each
stratum and deals the groups out in that order. So a job that holds readings of scattered
subjects needs only the words at which the groups change, never the labels of everyone.
Resample 0 is the observed labelling.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xmed._compiled.splitmix import stream_keys
from xmed._engines import draw_loops
from xmed._readings.records import column
from xmed._readings.strata import Strata, by_size, multinomial

PADDING = 16  # batches are padded to a whole number of the widest vector


class Draw(Protocol):
    @property
    def resamples(self) -> range: ...

    def bits(self, records: np.ndarray) -> np.ndarray:
        """For each record, a bit for each resample: [record, byte], lowest bit first."""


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


@dataclass(frozen=True)
class RandomLabels:
    """Random permutations within strata. A set bit puts the subject in `group`."""

    resamples: range
    group: int
    keys: np.ndarray
    kinds: np.ndarray
    limits: np.ndarray  # [large stratum, lowest and highest word of the group, resample]

    @classmethod
    def of(cls, resamples: range, group: int, strata: Strata, seed: int) -> RandomLabels:
        kinds, keys = _kinds(strata, group), _keys(seed, "labels", resamples)
        limits = np.zeros((count_large(strata), 2, len(keys)), np.uint64)
        draw_loops.find_limits(kinds, strata.repeats.astype(np.int64), keys, len(resamples), limits)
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
        units = column(records, "subject")
        kind = np.searchsorted(self.kinds[:, draw_loops.START], units, side="right") - 1
        tables = (
            np.require(each, requirements=["C", "W"])
            for each in (self.kinds, self.keys, self.limits)
        )
        bits = draw_loops.shuffled_bits(units, kind, *tables)
        return _with_observed(bits, self.resamples, records["group"] == self.group)


def count_large(strata: Strata) -> int:
    return int(strata.repeats[strata.mixed & (strata.sizes > draw_loops.SMALL)].sum())


def _kinds(strata: Strata, group: int) -> np.ndarray:
    order = by_size(strata.repeats @ strata.members).tolist()
    before = strata.members[:, order[: order.index(group)]].sum(axis=1)
    large = np.where(strata.mixed & (strata.sizes > draw_loops.SMALL), strata.repeats, 0)
    kinds = np.empty((len(before), 5), np.int64)
    kinds[:, draw_loops.START] = strata.starts[:-1]
    kinds[:, draw_loops.SIZE] = strata.sizes
    kinds[:, draw_loops.LOW] = before
    kinds[:, draw_loops.HIGH] = before + strata.members[:, group]
    kinds[:, draw_loops.FIRST_LIMIT] = np.cumsum(large) - large
    return kinds


@dataclass(frozen=True)
class EverySplit:
    """Resample k is the k-th of all the ways to deal out the labels."""

    resamples: range
    group: int
    table: np.ndarray  # the bits of the units in mixed strata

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
        bits = draw_loops.coin_bits(column(records, "subject"), keys)
        return _with_observed(bits, self.resamples, np.ones(len(records), bool))
