"""Compiled loops that turn random words into labels."""

import numpy as np

from xmed._compiled.jit import compiled, inlined
from xmed._compiled.splitmix import random_word

# The columns of a table of kinds of strata. The group takes the ranks LOW <= rank < HIGH.
START, SIZE, LOW, HIGH, FIRST_LIMIT = range(5)

# Up to this size a subject's rank is counted afresh, so matched sets need no table of limits.
SMALL = 16

_LARGEST_WORD = np.uint64(2**64 - 1)
_ONE = np.uint64(1)


@compiled
def find_limits(
    kinds: np.ndarray, repeats: np.ndarray, keys: np.ndarray, n_keys: int, limits: np.ndarray
) -> None:
    for kind in range(len(kinds)):
        size, low, high = kinds[kind, SIZE], kinds[kind, LOW], kinds[kind, HIGH]
        if size <= SMALL or high == low or high - low == size:
            continue
        for stratum in range(repeats[kind]):
            start = kinds[kind, START] + stratum * size
            row = kinds[kind, FIRST_LIMIT] + stratum
            for k in range(n_keys):
                if low > 0:
                    limits[row, 0, k] = _cut(keys[k], start, size, low) + _ONE
                limits[row, 1, k] = _cut(keys[k], start, size, high)


@compiled
def _cut(key: np.uint64, start: int, size: int, rank: int) -> np.uint64:
    """A word that exactly `rank` of the stratum's words do not exceed."""
    if rank == size:
        return _LARGEST_WORD
    # Words are uniform, so interpolating between counts lands in a handful of passes.
    low, high, count_low, count_high = np.uint64(0), _LARGEST_WORD, 0, size
    while True:
        share = (rank - count_low + 0.25) / (count_high - count_low + 0.5)
        guess = low + np.uint64(float(high - low) * share)
        count = 0
        for unit in range(start, start + size):
            count += random_word(key, np.uint64(unit)) <= guess
        if count == rank:
            return guess
        if count < rank:
            low, count_low = guess, count
        else:
            high, count_high = guess, count


@inlined
def _pack(flags: np.ndarray, out: np.ndarray, row: int) -> None:
    # The product gathers the low bits of eight bytes into the top one.
    for byte in range(len(flags)):
        out[row, byte] = (flags[byte] * np.uint64(0x0102040810204080)) >> np.uint64(56)


@compiled
def shuffled_bits(
    units: np.ndarray, kind_of: np.ndarray, kinds: np.ndarray, keys: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    out = np.empty((len(units), len(keys) // 8), np.uint8)
    flags = np.empty(len(keys), np.uint8)
    eights = flags.view(np.uint64)
    ranks = np.empty(len(keys), np.int64)
    for row in range(len(units)):
        kind, unit = kind_of[row], np.uint64(units[row])
        size, low, high = kinds[kind, SIZE], kinds[kind, LOW], kinds[kind, HIGH]
        stratum = (units[row] - kinds[kind, START]) // size
        if high == low or high - low == size:
            for k in range(len(keys)):
                flags[k] = high > low
        elif size > SMALL:
            at = kinds[kind, FIRST_LIMIT] + stratum
            for k in range(len(keys)):
                word = random_word(keys[k], unit)
                flags[k] = (word >= limits[at, 0, k]) & (word <= limits[at, 1, k])
        else:
            for k in range(len(keys)):
                ranks[k] = 0
            start = kinds[kind, START] + stratum * size
            for other in range(start, start + size):
                for k in range(len(keys)):
                    ranks[k] += random_word(keys[k], np.uint64(other)) < random_word(keys[k], unit)
            for k in range(len(keys)):
                flags[k] = (ranks[k] >= low) & (ranks[k] < high)
        _pack(eights, out, row)
    return out


@compiled
def coin_bits(units: np.ndarray, keys: np.ndarray) -> np.ndarray:
    out = np.empty((len(units), len(keys) // 8), np.uint8)
    flags = np.empty(len(keys), np.uint8)
    eights = flags.view(np.uint64)
    for row in range(len(units)):
        unit = np.uint64(units[row])
        for k in range(len(keys)):
            flags[k] = random_word(keys[k], unit) >> np.uint64(63)
        _pack(eights, out, row)
    return out
