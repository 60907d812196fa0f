"""Strata, each a run of consecutively numbered subjects."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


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


def inverse(order: np.ndarray) -> np.ndarray:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions
