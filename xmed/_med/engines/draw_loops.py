"""Compiled loops that turn random words into labels."""

import numpy as np

from xmed._core.jit import compiled_in_place
from xmed._core.splitmix import random_word
from xmed._core.vectors import byte_of_at_most, is_below, load_eight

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
