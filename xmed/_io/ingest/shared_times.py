"""Settle the times that subjects share but for rounding, or for how a calendar stamps a month."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmed._cohort.calendars import as_dates, is_dated
from xmed._io.definition.rules import Definition
from xmed._io.formats.cf import ONE_CLOCK
from xmed._io.options import FIRST, flag

_MOST_TIMES = 20_000
_ROUNDING = 1e-3  # of the shortest step within any subject
_STAMPS = (28, 31), (14, 16)  # the days on which a monthly mean is dated


class TimesSeen(NamedTuple):
    """Among some subjects' readings."""

    distinct: np.ndarray | None  # None if they are too many to be a schedule
    counts: np.ndarray
    least_step: float  # from a subject's time to its next
    origins: np.ndarray  # the earliest and the latest, if there are any

    @classmethod
    def of(cls, times: np.ndarray, owner: np.ndarray, origins: np.ndarray) -> TimesSeen:
        """The readings are in the cohort's order."""
        origins = origins[~np.isnan(origins)]
        ends = np.array([origins.min(), origins.max()]) if len(origins) else origins
        is_continuous = len(pd.unique(times[: 2 * _MOST_TIMES])) > _MOST_TIMES
        if is_continuous or len(counts := pd.Series(times).value_counts()) > _MOST_TIMES:
            return cls(None, np.empty(0), np.inf, ends)
        steps = np.diff(times)[owner[1:] == owner[:-1]]
        least = steps[steps > 0].min(initial=np.inf)
        return cls(counts.index.to_numpy(float), counts.to_numpy(), least, ends)


@dataclass(frozen=True)
class SettledTimes:
    """Each of the ascending times `written` is read as the one that is `meant`."""

    written: np.ndarray
    meant: np.ndarray
    remarks: list[str]
    notes: list[str]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if not len(self.written):
            return times
        at = np.searchsorted(self.written, times).clip(max=len(self.written) - 1)
        return np.where(self.written[at] == times, self.meant[at], times)


def settle_times(parts: Sequence[TimesSeen], definition: Definition) -> SettledTimes:
    rules, nothing = definition.columns, np.empty(0)
    notes = []
    origins = np.concatenate([part.origins for part in parts])
    if ONE_CLOCK in rules.names and rules.timing.origin == FIRST and len(np.unique(origins)) > 1:
        notes.append(
            "The subjects share a clock but start at different times, and each now has its own "
            "zero. If there is a trend, late starters will seem to differ. To compare like times, "
            f"give {flag('origin', 'calendar')}, or no origin for numbers."
        )
    each = [part.distinct for part in parts if part.distinct is not None]
    if len(each) < len(parts):
        return SettledTimes(nothing, nothing, [], notes)
    times, which = np.unique(np.concatenate(each), return_inverse=True)
    counts = np.bincount(which, np.concatenate([part.counts for part in parts]))
    found, why = _by_rounding(times, min(part.least_step for part in parts)), "rounding"
    if ONE_CLOCK in rules.names and (months := _by_month(times, rules.timing.attrs)) is not None:
        found, why = months, "the day that dates their month"
    n_shared = found.max(initial=-1) + 1
    if n_shared == len(times) or 2 * n_shared > counts.sum():
        return SettledTimes(nothing, nothing, [], notes)
    order = np.lexsort((-counts, times != 0, found))  # zero if it is among them, or the commonest
    meant = times[order[np.unique(found[order], return_index=True)[1]]][found]
    said = f"{len(times):,} times that differ only by {why} were read as {n_shared:,}."
    return SettledTimes(times, meant, [said], notes)


def _by_rounding(times: np.ndarray, least_step: float) -> np.ndarray:
    """[time]: the number of the shared time that it stands for."""
    most = _ROUNDING * least_step if np.isfinite(least_step) else 0.0
    runs = np.cumsum(np.diff(times, prepend=-np.inf) > most) - 1
    widths = times - times[np.searchsorted(runs, runs)]
    return runs if widths.max(initial=0) <= most else np.arange(len(times))


def _by_month(times: np.ndarray, attrs: dict[str, str]) -> np.ndarray | None:
    """As `_by_rounding`; None unless all are the ends of months, or all their middles."""
    units, origin = attrs.get("units", ""), attrs.get("origin", "")
    if not is_dated(units, origin) or len(times) < 2:
        return None
    dates = [str(each).replace("T", " ").split()[0] for each in as_dates(times, units, origin)]
    months, _, days = np.char.rpartition(dates, "-").T
    days, runs = days.astype(int), pd.factorize(months)[0]
    is_monthly = runs[-1] > 0 and any(((days >= a) & (days <= b)).all() for a, b in _STAMPS)
    return runs if is_monthly else None
