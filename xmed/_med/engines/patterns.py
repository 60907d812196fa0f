"""Sum over a few entries at once, by looking their labels up in a table.

Labels are bits, so BITS entries have only 2**BITS patterns of them. Their sums under every
pattern are tabulated once, and each resample then adds one row in place of BITS entries.
"""

from typing import NamedTuple

import numpy as np

from xmed._core.buffers import aligned_zeros, work_array
from xmed._core.compiled import inlined
from xmed._core.vectors import load_four, store

BITS = 6
# A resample's sums stay in registers while it visits this many tables. Those of the sweep take
# 24 kB, and must fit the first-level cache.
TABLES = 4
ENTRIES_IN_PASS = BITS * TABLES

_LOWEST_BIT = 2  # so that a pattern is its row's offset, in a table of four numbers to a row
_WORDS = 4  # of a record's bits that are transposed at once
_RESAMPLES = 64 * _WORDS


class Labels(NamedTuple):
    """A batch's bits for a tile of records, with room for the patterns of one pass."""

    words: np.ndarray  # [record, word]
    pattern_words: np.ndarray
    patterns: np.ndarray  # the same memory, as bytes


def labels_of(bits: np.ndarray) -> Labels:
    width = -(-8 * bits.shape[1] // _RESAMPLES) * _WORDS
    words = work_array(len(bits) * width, np.uint64).reshape(-1, width)
    # Copied as one item for each record, which is quicker. No resample reads the rest.
    row = np.dtype((np.void, bits.shape[1]))
    words.view(np.uint8)[:, : bits.shape[1]].view(row)[:] = bits.view(row)
    room = aligned_zeros((width * 8 * TABLES,), np.uint64)
    return Labels(words, room, room.view(np.uint8))


@inlined
def find_patterns(
    words: np.ndarray, rows: np.ndarray, first: int, last: int, out: np.ndarray
) -> None:
    """Transpose the bits of the entries `first:last`, to a byte for each table and resample."""
    width = words.shape[1]
    for table in range(TABLES):
        for word in range(0, width, _WORDS):
            at = 8 * (word * TABLES + table * _WORDS)
            for bit in range(8):
                entry = first + table * BITS + bit - _LOWEST_BIT
                if _LOWEST_BIT <= bit < _LOWEST_BIT + BITS and entry < last:
                    row = load_four(words, rows[np.uint64(entry)] * width + word)
                else:
                    row = load_four(words, 0) & 0
                store(out, at + bit * _WORDS, row)
            # A byte from each row is a square of bits. Swap its corners, in ever finer parts.
            shift, corner = 4, 0x0F0F0F0F0F0F0F0F
            for _ in range(3):
                for bit in range(8):
                    if not bit & shift:
                        upper_at, lower_at = at + bit * _WORDS, at + (bit + shift) * _WORDS
                        upper, lower = load_four(out, upper_at), load_four(out, lower_at)
                        change = ((upper >> shift) ^ lower) & corner
                        store(out, upper_at, upper ^ (change << shift))
                        store(out, lower_at, lower ^ change)
                shift >>= 1
                corner ^= corner << shift


@inlined
def pattern(patterns: np.ndarray, table: int, resample: int) -> int:
    """Four times the number of the row that the resample takes from the table."""
    run, byte, bit = resample >> 8, resample >> 3 & 31, resample & 7
    return patterns[np.uint64((run * TABLES + table) * _RESAMPLES + bit * 32 + byte)]
