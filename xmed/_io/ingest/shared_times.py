"""Settle the times that subjects share but for rounding, or for how a calendar stamps a month."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmed._cohort.calendars import as_dates, is_dated
from xmed._cohort.durations import SECONDS
from xmed._io.definition.rules import Definition
from xmed._io.formats.cf import ONE_CLOCK
from xmed._io.options import FIRST, flag

_MOST_TIMES = 20_000
_ROUNDING, _TYPED = 1e-3, 0.05  # of a short step from one of a subject's times to the next
_SHORT = 0.1  # the share of steps that are shorter still, as those to retests are
_MOST_ROUNDING = 0.25  # of a unit, a day and any subject's step: whole ones are meant
_POWERS = np.arange(-60, 60)
_STAMPS = (28, 31), (14, 16)  # the days on which a monthly mean is dated


class TimesSeen(NamedTuple):
    """Among some subjects' readings."""

    distinct: np.ndarray | None  # None if they are too many to be a schedule
    counts: np.ndarray  # of the subjects seen at each
    steps: np.ndarray  # [power of two]: how many steps to a subject's next time are of that size
    origins: np.ndarray  # the earliest and the latest, if there are any

    @classmethod
    def of(cls, times: np.ndarray, owner: np.ndarray, origins: np.ndarray) -> TimesSeen:
        """The readings are in the cohort's order."""
        origins = origins[~np.isnan(origins)]
        ends = np.array([origins.min(), origins.max()]) if len(origins) else origins
        continuous = cls(None, np.empty(0), np.empty(0), ends)
        if len(pd.unique(times[: 2 * _MOST_TIMES])) > _MOST_TIMES:  # before any pass over them all
            return continuous
        steps = np.where(np.diff(owner, prepend=-1) == 0, np.diff(times, prepend=0), np.nan)
        if len(counts := pd.Series(times[steps != 0]).value_counts()) > _MOST_TIMES:
            return continuous
        powers = (np.frexp(steps[steps > 0])[1] - 1 - _POWERS[0]).clip(0, len(_POWERS) - 1)
        sizes = np.bincount(powers, minlength=len(_POWERS))
        return cls(counts.index.to_numpy(float), counts.to_numpy(), sizes, ends)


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
    steps, unit = np.cumsum(sum(part.steps for part in parts)), rules.timing.unit
    least, short = (2.0 ** _POWERS[np.argmax(steps > share * steps[-1])] for share in (0, _SHORT))
    day = SECONDS["day"] / SECONDS[unit] if unit else 1.0
    found, why = _by_rounding(times, short, _MOST_ROUNDING * min(day, 1, least)), "rounding"
    is_monthly = ONE_CLOCK in rules.names and least > 7 * day  # so no subject has two in a month
    if is_monthly and (months := _by_month(times, rules.timing.attrs)) is not None:
        found, why = months, "the day that dates their month"
    n_shared = found.max(initial=-1) + 1
    if n_shared == len(times) or 2 * n_shared > counts.sum():
        return SettledTimes(nothing, nothing, [], notes)
    order = np.lexsort((-counts, times != 0, found))  # zero if it is among them, or the commonest
    meant = times[order[np.unique(found[order], return_index=True)[1]]][found]
    said = f"{len(times):,} times that differ only by {why} were read as {n_shared:,}."
    return SettledTimes(times, meant, [said], notes)


def _by_rounding(times: np.ndarray, step: float, limit: float) -> np.ndarray:
    """[time]: the number of the shared time that it stands for."""
    most, gaps = min(_ROUNDING * step, limit), np.diff(times)
    runs = np.append(0, np.cumsum(gaps > most))[: len(times)]
    if (times - times[np.searchsorted(runs, runs)] > most).any():
        return np.arange(len(times))
    is_typed = _is_cut(times[1:], times[:-1]) | _is_cut(times[:-1], times[1:])
    is_same = (gaps <= most) | (is_typed & (gaps <= min(_TYPED * step, limit)))
    return np.append(0, np.cumsum(~is_same))[: len(times)]


def _is_cut(short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """Whether one is the other to a few decimals, as 0.083 is a twelfth."""
    is_rounded = np.any([long.round(digits) == short for digits in (2, 3, 4, 5)], axis=0)
    return is_rounded & (long.round(6) != long) & (short.round(1) != short)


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
