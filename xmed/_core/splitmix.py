"""SplitMix64 (Steele, Lea & Flood, 2014): random numbers that can be read in any order."""

from typing import Any

import numpy as np

from xmed._core.compiled import inlined

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


def random_words(key: Any, position: Any) -> Any:
    """The words at the uint64 `position`s of stream `key`. A stream never repeats a word."""
    word = key + position * _GAMMA
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


random_word = inlined(random_words)


def stream_keys(seed: int, purpose: str, streams: np.ndarray) -> np.ndarray:
    """The keys of the numbered streams that `seed` gives to one purpose."""
    root = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return random_words(root.generate_state(1, np.uint64), streams.astype(np.uint64))
