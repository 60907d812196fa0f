"""Some whole subjects' readings, as the model takes them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise

import numpy as np

from xmed._estimate.arithmetic import loops

_OF_READINGS = ("times", "values", "exposure", "changing")
_OF_SUBJECTS = ("fixed", "cluster", "rank")


@dataclass(frozen=True)
class Panel:
    """One subject's readings follow another's. Every subject has at least one."""

    counts: np.ndarray  # [subject]
    times: np.ndarray
    values: np.ndarray
    exposure: np.ndarray  # [reading]: an amount, or the group's place among the labels
    changing: np.ndarray  # [reading, covariate]
    fixed: np.ndarray  # [subject, covariate]
    cluster: np.ndarray  # [subject]: its code, or without clusters the same as `rank`
    rank: np.ndarray  # [subject]: among the sorted ids

    @classmethod
    def joined(cls, parts: list[Panel]) -> Panel:
        return cls(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        )

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each subject's add up to one."""
        return np.repeat(1 / self.counts, self.counts)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each reading has the same subject as the one before."""
        follows = np.ones(len(self.times), bool)
        follows[self.bounds[:-1]] = False
        return follows

    def changes(self, column: np.ndarray) -> np.ndarray:
        """Whether each reading differs in `column` from its subject's one before."""
        return self.follows & (column != np.roll(column, 1))

    def subject_means(self, columns: np.ndarray) -> np.ndarray:
        """[reading, column]: the mean over the reading's subject."""
        means = products(self.bounds, self.weights[:, None], columns)[:, 0]
        return np.repeat(means, self.counts, axis=0)

    def in_time_order(self) -> Panel:
        if not (self.follows[1:] & (self.times[1:] < self.times[:-1])).any():
            return self
        return self._taken(self.counts, np.lexsort((self.times, self.owner)), slice(None))

    def in_standard_order(self) -> Panel:
        """An order that depends on nothing but the ids and the readings themselves."""
        subjects, rows = np.argsort(self.rank), np.argsort(self.rank[self.owner], kind="stable")
        if (self.follows & ~self.changes(self.times)).any():
            keys = *self.changing.T, self.exposure, self.values, self.times, self.rank[self.owner]
            rows = np.lexsort(keys)
        return self._taken(self.counts[subjects], rows, subjects)

    def by_cluster(self) -> Panel:
        subjects = np.argsort(self.cluster, kind="stable")
        counts = self.counts[subjects]
        moves = np.repeat(self.bounds[subjects] - (np.cumsum(counts) - counts), counts)
        return self._taken(counts, np.arange(len(moves)) + moves, subjects)

    def where(self, kept: np.ndarray) -> Panel:
        """Only the readings that are `kept`, and the subjects who have any."""
        if kept.all():
            return self
        counts = np.bincount(self.owner[kept], minlength=len(self.counts))
        return self._taken(counts[counts > 0], kept, counts > 0)

    def of_subjects(self, kept: np.ndarray) -> Panel:
        return self._taken(self.counts[kept], np.repeat(kept, self.counts), kept)

    def between(self, start: float, stop: float) -> Panel:
        return self.where((self.times >= start) & (self.times <= stop))

    def thinned(self, most: int) -> Panel:
        """About `most` readings a subject at most, in pairs so that short lags are still seen."""
        if self.counts.max(initial=0) <= most:
            return self
        pair = (np.arange(len(self.times)) - self.bounds[self.owner]) // 2
        # Subjects start at different pairs, or a whole wave of a panel would go unseen.
        return self.where((pair + self.rank[self.owner]) % -(-self.counts // most)[self.owner] == 0)

    def tiles(self, size: int) -> Iterator[Panel]:
        """Runs of whole subjects with about `size` readings."""
        cuts = np.searchsorted(self.bounds, np.arange(0, len(self.times), size))
        for start, stop in pairwise(np.unique(np.append(cuts, len(self.counts)))):
            rows = slice(self.bounds[start], self.bounds[stop])
            yield self._taken(self.counts[start:stop], rows, slice(start, stop))

    def _taken(
        self, counts: np.ndarray, rows: np.ndarray | slice, subjects: np.ndarray | slice
    ) -> Panel:
        of_readings = (getattr(self, name)[rows] for name in _OF_READINGS)
        of_subjects = (getattr(self, name)[subjects] for name in _OF_SUBJECTS)
        return Panel(counts, *of_readings, *of_subjects)


def products(bounds: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[subject, left's column, right's column]: sums of products over each subject's rows."""
    out = np.zeros((len(bounds) - 1, left.shape[1], right.shape[1]))
    loops.add_products(bounds, np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out
