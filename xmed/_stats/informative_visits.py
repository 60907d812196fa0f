"""Whether dropout or the next visit depends on earlier values, and the groups differ in that.

Both tests compare the readings that were taken. If a high reading more often ends follow-up in one
group, its later readings are lower although its subjects are not.

Among a group's readings of about one time, the rank of a value is set against two things that come
after it: whether it is the subject's last, and if not, how long the wait for the next is. The mean
product of the two is the group's dependence, and the groups' are compared by a chi-square test.
A second test has more power in a small trial: that dropout depends on the values at all, where it
is clearly commoner in one group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from xmed._compiled.sorting import sort_in_runs

FALSE_ALARMS = 0.006  # the share of cohorts with no such dependence in which one is found
_LEVEL = FALSE_ALARMS / 3  # of each test
# Of one subject's readings: so few that no monitored patient stands for its group, and fewer still
# in a large sample, to save time.
_MOST_OF_A_SUBJECT, _FEWEST_OF_A_SUBJECT, _ENOUGH_READINGS = 12, 3, 8000
_READINGS_IN_CELL = 24
_ROUNDING = 1e-9


@dataclass(frozen=True)
class NextVisits:
    """What followed each reading. It holds nothing of the values, so it can serve many outcomes.

    Readings are in order of group and time. A cell is a run of them of one group: some neighbours
    in time, or all those of one scheduled visit.
    """

    rows: np.ndarray  # [reading]: its position among those given
    cells: _Cells
    sequels: np.ndarray  # [last or wait, reading]: less their line in time within the cell
    subject: np.ndarray  # [reading]: numbered from 0
    members: np.ndarray  # [subject, group]: one over the group's readings, or 0 in other groups
    dropout_differs: bool

    @classmethod
    def of(
        cls, times: np.ndarray, subject: np.ndarray, group: np.ndarray, stop: float = np.inf
    ) -> NextVisits | None:
        """Each argument has an entry for each reading, and a subject's readings are neighbours.

        Only those before `stop` can bear on a test that ends there. None if nothing can depend on
        the values, as when everyone is seen at every visit.
        """
        subject = np.cumsum(np.diff(subject, prepend=subject[0]) != 0)
        waits, picked = _waits_and_picks(times, subject)
        rows = np.flatnonzero(picked & (times < min(stop, times.max())))
        rows = rows[np.argsort(group[rows].astype(np.int8), kind="stable")]
        rows = rows[sort_in_runs(times[rows], np.append(0, np.bincount(group[rows]).cumsum()))[1]]
        if not len(rows) or group[rows[0]] == group[rows[-1]]:
            return None
        times, group, waits = times[rows], group[rows], waits[rows]
        cells, last = _Cells.of(times, group), np.isinf(waits)
        if last.all():
            return None
        # From 0 to 1, so that no long wait dominates. A last reading takes its cell's mean.
        waits = np.where(last, 0, 1 - 1 / (1 + waits / np.median(waits[~last])))
        usual = cells.sums(waits) / cells.sums(1.0 * ~last).clip(min=1)
        sequels = cells.residuals(np.array([last, np.where(last, cells.spread(usual), waits)]))
        sequels[abs(sequels) < _ROUNDING] = 0
        if not sequels.any():
            return None
        readings = np.bincount(group)
        members = np.zeros((subject[-1] + 1, len(readings)))
        members[subject[rows], group] = 1 / readings[group]
        seen = readings > 0
        differs = _shares_differ(np.bincount(group, last)[seen], readings[seen])
        return cls(rows, cells, sequels, subject[rows], members[:, seen], differs)

    def differ_in_dependence(self, values: np.ndarray) -> np.ndarray:
        """[outcome] of bool, from `values` [outcome, reading], none of which may be missing."""
        products = self._products(values)
        dependence = products @ self.members
        # Squares about zero, not about the mean, so that a few subjects can never look certain.
        variance = products**2 @ self.members**2
        weights = 1 / (variance + _ROUNDING * variance.max(axis=2, keepdims=True) + 1e-30)
        common = (weights * dependence).sum(axis=2) / weights.sum(axis=2)
        unlike = (weights * (dependence - common[..., None]) ** 2).sum(axis=2).max(axis=0)
        of_dropout = products[0].sum(axis=1) ** 2 / ((products[0] ** 2).sum(axis=1) + 1e-30)
        return (chdtrc(self.members.shape[1] - 1, unlike) < _LEVEL) | (
            self.dropout_differs & (chdtrc(1, of_dropout) < _LEVEL)
        )

    def _products(self, values: np.ndarray) -> np.ndarray:
        """[last or wait, outcome, subject]: the sum of standardised ranks times their sequels."""
        ranks = self.cells.residuals(midranks(values[:, self.rows]))
        scale = np.sqrt(self.cells.sums(ranks**2) / self.cells.sizes)
        ranks /= self.cells.spread(np.where(scale > _ROUNDING, scale, np.inf))
        n_outcomes, n_subjects = len(values), len(self.members)
        places = (np.arange(n_outcomes)[:, None] * n_subjects + self.subject).ravel()
        sums = [
            np.bincount(places, (ranks * sequel).ravel(), n_outcomes * n_subjects)
            for sequel in self.sequels
        ]
        return np.reshape(sums, (-1, n_outcomes, n_subjects))


@dataclass(frozen=True)
class _Cells:
    starts: np.ndarray
    sizes: np.ndarray
    slope: (
        np.ndarray
    )  # [reading]: its time, centred and of length 1 in its cell; 0 if all are equal

    @classmethod
    def of(cls, times: np.ndarray, group: np.ndarray) -> _Cells:
        """Equal times of a group stay together, so that the order of the rows cannot matter."""
        new_group = np.diff(group, prepend=-1) != 0
        ties = np.flatnonzero(new_group | (np.diff(times, prepend=-np.inf) != 0))
        group_start = np.maximum.accumulate(ties * new_group[ties])
        middle = (ties + np.append(ties[1:], len(times))) // 2 - group_start
        starts = ties[new_group[ties] | (np.diff(middle // _READINGS_IN_CELL, prepend=-1) != 0)]
        cells = cls(starts, np.diff(starts, append=len(times)), np.zeros(len(times)))
        centred = cells.residuals(times - cells.spread(times[starts]))
        length = np.sqrt(cells.sums(centred**2))
        return cls(starts, cells.sizes, centred / cells.spread(np.where(length > 0, length, 1)))

    def sums(self, numbers: np.ndarray) -> np.ndarray:
        return np.add.reduceat(numbers, self.starts, axis=-1)

    def spread(self, of_cells: np.ndarray) -> np.ndarray:
        return np.repeat(of_cells, self.sizes, axis=-1)

    def residuals(self, numbers: np.ndarray) -> np.ndarray:
        """[..., reading]: what a line in time leaves of them, in each cell."""
        centred = numbers - self.spread(self.sums(numbers) / self.sizes)
        return centred - self.slope * self.spread(self.sums(centred * self.slope))


def _waits_and_picks(times: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[reading]: the time until the subject's next visit, or infinity; and whether to use it.

    Of a subject with many visits, evenly spaced ones are used, counted back from the last.
    """
    same, steps = subject[1:] == subject[:-1], np.diff(times)
    if (steps[same] > 0).all():
        visits = np.bincount(subject)
        picked = np.ones(len(times), bool)
        most = np.clip(_ENOUGH_READINGS // len(visits), _FEWEST_OF_A_SUBJECT, _MOST_OF_A_SUBJECT)
        if visits.max() > most:
            from_last = np.cumsum(visits)[subject] - 1 - np.arange(len(times))
            picked = from_last % -(-visits // most)[subject] == 0
        return np.append(np.where(same, steps, np.inf), np.inf), picked
    order = np.lexsort((times, subject))
    new_visit = np.append(True, ~same | (np.diff(times[order]) > 0))
    visit = np.empty(len(times), np.int64)
    visit[order] = np.cumsum(new_visit) - 1
    waits, picked = _waits_and_picks(times[order[new_visit]], subject[new_visit])
    return waits[visit], picked[visit]


def _shares_differ(events: np.ndarray, trials: np.ndarray) -> bool:
    """By Pearson's chi-square test."""
    share = events.sum() / trials.sum()
    misses = ((events - share * trials) ** 2 / trials).sum()
    return bool(misses and chdtrc(len(trials) - 1, misses / (share * (1 - share))) < 0.01)


def midranks(values: np.ndarray) -> np.ndarray:
    """[row, column]: each value's rank in its row, from 0 to 1. Equal values share their mean."""
    n_rows, n = values.shape
    ordered, order = sort_in_runs(values.ravel(), n * np.arange(n_rows + 1))
    is_new = np.diff(ordered, prepend=np.nan) != 0
    is_new[::n] = True
    starts = np.flatnonzero(is_new)
    sizes, ranks = np.diff(starts, append=len(order)), np.empty(len(order))
    ranks[order] = np.repeat((starts % n + sizes / 2) / n, sizes)
    return ranks.reshape(values.shape)
