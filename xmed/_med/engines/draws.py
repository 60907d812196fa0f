"""A batch of resamples, from which any subject's label or sign can be had on its own.

Resample k gives subject i the i-th word of random stream k. A permutation ranks the words in each
stratum and deals the groups out in that order. So a job that holds readings of scattered
subjects needs only the words at which the groups change, never the labels of everyone.
Resample 0 is the observed labelling. Where there are clusters, each takes a subject's place.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from xmed._core.compiled import compiled_in_place
from xmed._core.splitmix import random_word, stream_keys
from xmed._core.vectors import byte_of_at_most, is_below, load_eight
from xmed._med.arithmetic.records import units_in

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
        limits[:, 1] = LARGEST_WORD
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
        kinds, subjects = self.kinds, units_in(records)
        keys, limits = (np.require(each, None, ["C", "W"]) for each in (self.keys, self.limits))
        bits = np.zeros((len(records), len(keys) // 8), np.uint8)
        if len(kinds.size) == len(limits) == 1:  # no strata
            bits_by_limits(subjects, np.zeros_like(subjects), keys, limits, bits)
            return _with_observed(bits, self.resamples, records["group"] == self.group)
        kind = np.searchsorted(kinds.start, subjects, side="right") - 1
        stratum = (subjects - kinds.start[kind]) // kinds.size[kind]
        bits[(kinds.high - kinds.low == kinds.size)[kind]] = 0xFF
        if len(limits):
            rows = np.where(kinds.by_limits[kind], kinds.first_limit[kind] + stratum, -1)
            bits_by_limits(subjects, rows, keys, limits, bits)
        if (small := kinds.by_ranks[kind]).any():
            kind, ranked = kind[small], bits[small]
            size, low, high = kinds.size[kind], kinds.low[kind], kinds.high[kind]
            start = kinds.start[kind] + stratum[small] * size
            bits_by_ranks(subjects[small], start, size, low, high, keys, ranked)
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
        find_cuts(start[wanted], size[wanted], rank[wanted], keys, near, cuts)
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
        units = units_in(records)
        moves = units < len(self.table)
        bits[moves] = self.table[units[moves]]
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
        upper_half = np.array([[2**63], [LARGEST_WORD]], np.uint64)
        limits = np.repeat(upper_half[None], len(keys), axis=2)
        subjects, bits = (units_in(records), np.empty((len(records), len(keys) // 8), np.uint8))
        bits_by_limits(subjects, np.zeros_like(subjects), keys, limits, bits)
        return _with_observed(bits, self.resamples, np.ones(len(records), bool))


# --- Strata, each a run of consecutively numbered subjects.


@dataclass(frozen=True)
class Strata:
    """Strata by kind. Those of one kind have the same size in each group and are neighbours.

    A million matched pairs are then one row. Kinds that hold several groups come first.
    """

    members: np.ndarray  # [kind, group]: subjects in one stratum
    repeats: np.ndarray  # [kind]: strata
    unmixed_examples: list[str]

    @property
    def sizes(self) -> np.ndarray:
        return self.members.sum(axis=1)

    @property
    def starts(self) -> np.ndarray:
        """The first subject of each kind, and the number of subjects."""
        return np.concatenate([[0], np.cumsum(self.sizes * self.repeats)])

    @property
    def mixed(self) -> np.ndarray:
        return (self.members > 0).sum(axis=1) > 1

    @property
    def n_unmixed(self) -> int:
        return int(self.repeats[~self.mixed].sum())

    def stratum_of(self, subjects: np.ndarray) -> np.ndarray:
        starts = self.starts
        kind = np.searchsorted(starts, subjects, side="right") - 1
        before = np.cumsum(self.repeats) - self.repeats
        return before[kind] + (subjects - starts[kind]) // self.sizes[kind]

    def count_splits(self, most: int) -> int | None:
        """In how many ways the labels can be dealt out, or None if that is more than `most`."""
        splits = 1
        for members, repeats in zip(self.members.tolist(), self.repeats.tolist(), strict=True):
            logarithm = math.lgamma(sum(members) + 1) - sum(math.lgamma(n + 1) for n in members)
            if logarithm * repeats > math.log(most) + 1:
                return None
            splits *= multinomial(members) ** repeats
        return splits if splits <= most else None


def multinomial(members: Sequence[int]) -> int:
    return math.prod(math.comb(sum(members[: end + 1]), n) for end, n in enumerate(members))


def by_size(subjects: np.ndarray) -> np.ndarray:
    """The order in which groups take their share of a shuffle.

    Going by size keeps the resamples the same when groups are renamed or listed differently.
    """
    return np.argsort(subjects, kind="stable")


# --- Compiled loops that turn random words into labels.

LARGEST_WORD = np.uint64(2**64 - 1)
_ONE = np.uint64(1)
_ALMOST_ALL_WORDS = 2.0**64 * (1 - 2.0**-52)


@compiled_in_place
def find_cuts(
    starts: np.ndarray,
    sizes: np.ndarray,
    ranks: np.ndarray,
    keys: np.ndarray,
    near: np.ndarray,
    cuts: np.ndarray,
) -> None:
    """cuts[stratum, key]: a word that exactly `rank` of the stratum's words do not exceed.

    `near` is room for the words around a cut, with a length that is a power of two.
    """
    for stratum in range(len(starts)):
        start, size, rank = starts[stratum], sizes[stratum], ranks[stratum]
        # Words are uniform, so one pass nearly always finds the cut among those that it keeps.
        reach = size**-0.5
        lowest = rank / size - reach
        for k in range(len(keys)):
            key, width = keys[k], np.uint64(2 * reach * _ALMOST_ALL_WORDS)
            low = np.uint64(lowest * _ALMOST_ALL_WORDS if lowest > 0 else 0.0)
            while True:
                high = low + width if low <= LARGEST_WORD - width else LARGEST_WORD
                below = kept = 0
                for subject in range(start, start + size):
                    word = random_word(key, np.uint64(subject))
                    near[np.uint64(kept & (len(near) - 1))] = word
                    below += word < low
                    kept += word - low <= high - low
                if rank <= below:
                    low = low - width if low > width else np.uint64(0)
                elif rank > below + kept:
                    low = high + _ONE
                elif kept >= len(near):
                    width >>= _ONE
                else:
                    break
            # Interpolating between counts lands in a handful of passes over those.
            wanted, count_low, count_high, count = rank - below, 0, kept, kept
            guess = high
            while count != wanted:
                share = (wanted - count_low + 0.25) / (count_high - count_low + 0.5)
                guess, count = low + np.uint64((high - low) * share), 0
                for at in range(kept):
                    count += near[at] <= guess
                if count < wanted:
                    low, count_low = guess, count
                else:
                    high, count_high = guess, count
            cuts[stratum, k] = guess


@compiled_in_place
def bits_by_limits(
    subjects: np.ndarray, strata: np.ndarray, keys: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> None:
    """Set the bits whose word is within limits[stratum, :, key]. Negative strata are skipped."""
    for row in range(len(subjects)):
        subject, at = np.uint64(subjects[row]), 2 * len(keys) * strata[row]
        for byte in range(out.shape[1] if at >= 0 else 0):
            words = random_word(load_eight(keys, 8 * byte), subject)
            low, high = (
                load_eight(limits, at + 8 * byte),
                load_eight(limits, at + len(keys) + 8 * byte),
            )
            out[row, byte] = byte_of_at_most(words - low, high - low)


@compiled_in_place
def bits_by_ranks(
    subjects: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set the bits whose word has low <= rank < high among those of the subject's stratum."""
    for row in range(len(subjects)):
        for byte in range(out.shape[1]):
            eight_keys = load_eight(keys, 8 * byte)
            words, ranks = random_word(eight_keys, np.uint64(subjects[row])), eight_keys & 0
            for other in range(starts[row], starts[row] + sizes[row]):
                ranks += is_below(random_word(eight_keys, np.uint64(other)), words)
            out[row, byte] = byte_of_at_most(ranks - low[row], high[row] - low[row] - 1)
