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

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from xmed._core.compiled import compiled_in_place, subroutine
from xmed._core.sorting import sort, sort_in_runs
from xmed._study.arithmetic.terms import midranks

VISITS_FALSE_ALARMS = 0.006  # the share of cohorts with no such dependence in which one is found
_LEVEL = VISITS_FALSE_ALARMS / 3  # of each test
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
    bounds: np.ndarray  # [cell + 1]
    slope: np.ndarray  # [reading]: its time, centred and of length 1 in its cell; or else 0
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
        counts = _run_lengths(subject)
        subject = np.arange(len(counts)).repeat(counts)
        waits, picked = _waits_and_picks(times, subject, counts)
        picked &= times < min(stop, times.max())
        by_group = [np.flatnonzero(picked & (group == own)) for own in range(group.max() + 1)]
        rows, readings = np.concatenate(by_group), np.array([len(own) for own in by_group])
        if np.count_nonzero(readings) < 2:
            return None
        times, rows = sort_in_runs(times, np.append(0, readings.cumsum()), rows)
        group = np.arange(len(readings)).repeat(readings)
        waits, subject = waits.take(rows), subject.take(rows)
        last = np.isinf(waits)
        if last.all():
            return None
        bounds, slope, sequels = (
            np.zeros(len(rows) + 1, np.int64),
            times.astype(float),
            np.empty((2, len(rows))),
        )
        bounds = bounds[: _cut_cells(slope, group, bounds) + 1]
        ascending = sort(waits.compress(~last))[0]
        median = (ascending[(len(ascending) - 1) // 2] + ascending[len(ascending) // 2]) / 2
        _fill_sequels(bounds, waits, median, slope, sequels)
        if not sequels.any():
            return None
        members = np.zeros((subject.max() + 1, len(readings)))
        seen = readings > 0
        members.ravel()[subject * len(readings) + group] = (1 / readings[seen]).repeat(
            readings[seen]
        )
        n_last = np.bincount(group.compress(last), minlength=len(readings))
        differs = _shares_differ(n_last[seen], readings[seen])
        return cls(rows, bounds, slope, sequels, subject, members[:, seen], differs)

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
        products, ranks = np.zeros((len(values), 2, len(self.members))), np.empty(values.shape[1])
        cells = self.rows, self.bounds, self.slope, self.sequels, self.subject
        for own, sums in zip(values, products, strict=True):
            ordered = sort_in_runs(own, np.array([0, len(self.rows)]), self.rows)
            _add_products(*ordered, *cells, ranks, np.empty(len(self.rows)), sums)
        return products.swapaxes(0, 1)


@compiled_in_place
def _cut_cells(times: np.ndarray, group: np.ndarray, bounds: np.ndarray) -> int:
    """Equal times of a group stay together, so that the order of the rows cannot matter."""
    n_cells, start, group_start, last_part = 0, 0, 0, -1
    for stop in range(1, len(times) + 1):
        group_ends = stop == len(times) or group[stop] != group[start]
        if group_ends or times[stop] != times[start]:
            part = ((start + stop) // 2 - group_start) // _READINGS_IN_CELL
            n_cells += part != last_part
            bounds[n_cells], start, last_part = stop, stop, part
            if group_ends:
                group_start, last_part = stop, -1
    return n_cells


@subroutine
def _take_line(numbers: np.ndarray, slope: np.ndarray) -> float:
    """Take their line in time out of a cell's numbers. Gives the sum of squares that is left."""
    mean, along, square = 0.0, 0.0, 0.0
    for k in range(len(numbers)):
        mean += numbers[k]
        along += numbers[k] * slope[k]
    mean /= len(numbers)
    for k in range(len(numbers)):
        numbers[k] -= mean + along * slope[k]
        square += numbers[k] * numbers[k]
    return square


@compiled_in_place
def _fill_sequels(
    bounds: np.ndarray, waits: np.ndarray, median: float, slope: np.ndarray, sequels: np.ndarray
) -> None:
    """`slope` starts as the times."""
    for cell in range(len(bounds) - 1):
        run = slice(bounds[cell], bounds[cell + 1])
        own, line, last, wait = waits[run], slope[run], sequels[0, run], sequels[1, run]
        first, mean, length, usual, n_waits = line[0], 0.0, 0.0, 0.0, 0.0
        for k in range(len(own)):
            # From 0 to 1, so that no long wait dominates. A last reading takes its cell's mean.
            last[k], wait[k] = own[k] == np.inf, 1 - median / (median + own[k])
            usual, n_waits = usual + (1 - last[k]) * wait[k], n_waits + 1 - last[k]
            mean += (line[k] - first) / len(own)
        for k in range(len(own)):
            wait[k] = usual / max(n_waits, 1.0) if last[k] else wait[k]
            line[k] = line[k] - first - mean
            length += line[k] * line[k]
        scale = 1 / math.sqrt(length) if length else 0.0
        for k in range(len(own)):
            line[k] *= scale
        for sequel in (last, wait):
            _take_line(sequel, line)
            for k in range(len(own)):
                sequel[k] = sequel[k] if abs(sequel[k]) >= _ROUNDING else 0.0


@compiled_in_place
def _add_products(
    ordered: np.ndarray,
    order: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
    slope: np.ndarray,
    sequels: np.ndarray,
    subject: np.ndarray,
    by_row: np.ndarray,
    ranks: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`ordered` are the values at the rows `order`. `by_row` and `ranks` are workspaces."""
    start = 0
    for stop in range(1, len(order) + 1):
        if stop == len(order) or ordered[stop] != ordered[start]:
            for row in order[start:stop]:
                by_row[row] = (start + stop) / (2 * len(order))
            start = stop
    for k, row in enumerate(rows):
        ranks[k] = by_row[row]
    for cell in range(len(bounds) - 1):
        start, stop = bounds[cell], bounds[cell + 1]
        spread = math.sqrt(_take_line(ranks[start:stop], slope[start:stop]) / (stop - start))
        for k in range(start, stop if spread > _ROUNDING else start):
            sums[0, subject[k]] += ranks[k] / spread * sequels[0, k]
            sums[1, subject[k]] += ranks[k] / spread * sequels[1, k]


def _run_lengths(subject: np.ndarray) -> np.ndarray:
    is_bound = np.ones(len(subject) + 1, bool)
    is_bound[1:-1] = subject[1:] != subject[:-1]
    bounds = np.flatnonzero(is_bound)
    return bounds[1:] - bounds[:-1]


def _waits_and_picks(
    times: np.ndarray, subject: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[reading]: the time until the subject's next visit, or infinity; and whether to use it.

    `counts` is [subject]. Of one with many visits, evenly spaced ones are used, counted back from
    the last.
    """
    waits, lasts = np.empty(len(times)), counts.cumsum() - 1
    waits[:-1] = times[1:] - times[:-1]
    waits[lasts] = np.inf
    if waits.min() > 0:
        most = min(max(_ENOUGH_READINGS // len(counts), _FEWEST_OF_A_SUBJECT), _MOST_OF_A_SUBJECT)
        if counts.max() <= most:
            return waits, np.ones(len(times), bool)
        from_last = lasts[subject] - np.arange(len(times))
        return waits, from_last % -(-counts // most)[subject] == 0
    order = np.lexsort((times, subject))
    new_visit = np.append(True, (np.diff(subject) != 0) | (np.diff(times[order]) > 0))
    visit, owner = np.empty(len(times), np.int64), subject[new_visit]
    visit[order] = np.cumsum(new_visit) - 1
    waits, picked = _waits_and_picks(times[order[new_visit]], owner, np.bincount(owner))
    return waits[visit], picked[visit]


def _shares_differ(events: np.ndarray, trials: np.ndarray) -> bool:
    """By Pearson's chi-square test."""
    share = events.sum() / trials.sum()
    misses = ((events - share * trials) ** 2 / trials).sum()
    return bool(misses and chdtrc(len(trials) - 1, misses / (share * (1 - share))) < 0.01)


# --- Whether the groups start from different baselines, by more than randomisation would allow.

BASELINE_FALSE_ALARMS = 0.01  # the share of randomised trials in which a difference is found


def baseline_pvalues(
    baselines: np.ndarray, group: np.ndarray, cluster: np.ndarray | None = None
) -> np.ndarray:
    """[outcome], from `baselines` [outcome, subject]: a rank test of all the groups.

    It is Kruskal and Wallis's, but for its variance, which is summed over subjects or clusters and
    so holds in a trial that randomised whole clusters.
    """
    members = group[:, None] == np.unique(group)[1:]
    distinct = (np.unique(own, return_inverse=True)[1] for own in baselines)
    ranks = np.array([midranks(np.bincount(which))[which] for which in distinct])
    scores = (ranks - 0.5)[..., None] * (members - members.mean(axis=0))
    if cluster is not None:
        order = np.argsort(cluster, kind="stable")
        starts = np.unique(cluster[order], return_index=True)[1]
        scores = np.add.reduceat(scores[:, order], starts, axis=1)
    total, covariance = scores.sum(axis=1), scores.swapaxes(1, 2) @ scores
    inverse = np.linalg.pinv(covariance, 1e-10, hermitian=True)
    return chdtrc(max(members.shape[1], 1), np.einsum("oi,oij,oj->o", total, inverse, total))
