"""Weigh a subject's rows of each of a trial's outcomes: its copies, and its baseline."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from xmed._io import chunks as roles
from xmed._io.definition import trial as counts
from xmed._io.definition.trial import Trial
from xmed._io.definition.trial_log import COMPUTED, OBSERVED, STATED, SUBSTITUTED, UNEXPLAINED
from xmed._io.ingest.convert import Tally

OWNER = "owner"
_SERIES = [OWNER, roles.EVENT]
_MOMENT = [*_SERIES, roles.WHEN]
_ROW = "row"


class TrialRows(NamedTuple):
    """The rows to keep. A baseline that is no reading borrows a row of its series, untimed."""

    rows: np.ndarray
    time: np.ndarray
    value: np.ndarray
    is_baseline: np.ndarray
    after_baseline: np.ndarray


def weigh_rows(
    readings: pd.DataFrame, aside: pd.DataFrame, zero_ends: np.ndarray, trial: Trial, tally: Tally
) -> TrialRows:
    """The frames have OWNER and roles for columns. `aside` are rows that can only be baselines.

    `zero_ends` is each owner's last time that counts as time zero.
    """
    copied = _copies(readings)
    derived = _repeating_derived(readings[~copied]).reindex(readings.index, fill_value=False)
    tally[counts.COPIED_ROWS], tally[counts.DERIVED_ROWS] = int(copied.sum()), int(derived.sum())
    kept = readings[~copied & ~derived].assign(**{_ROW: lambda own: own.index})
    flagged = readings[derived & (readings[roles.BASELINE] > 0)]
    # By its order among the values, so that the source's order of rows leaves no trace.
    lender = kept.sort_values([roles.WHEN, roles.RESULT]).drop_duplicates(_SERIES)
    lone = pd.concat([flagged, aside]).merge(lender[[*_SERIES, _ROW]], on=_SERIES)
    both = pd.concat([kept.assign(lone=False), lone.assign(lone=True)], ignore_index=True)
    baselines = _baselines(both.fillna({roles.UNMET: 0}), zero_ends, trial, tally)

    starts = baselines[baselines[roles.WHEN] > 0].drop_duplicates(_SERIES)[_MOMENT]
    start = both[_SERIES].merge(starts, how="left", on=_SERIES)[roles.WHEN].to_numpy()
    start = np.where(np.isnan(start), zero_ends[both[OWNER]], start)
    is_baseline, is_lone = both.index.isin(baselines.index), both["lone"].to_numpy(bool)
    time, value = both[roles.WHEN].mask(is_lone).to_numpy(), both[roles.RESULT].to_numpy()
    keep = ~is_lone | (is_baseline & ~np.isnan(value))
    tally[counts.LONE] = int((keep & is_lone).sum())
    arrays = both[_ROW].to_numpy(), time, value, is_baseline, (time > start) & ~is_baseline
    return TrialRows(*(each[keep] for each in arrays))


def _copies(readings: pd.DataFrame) -> pd.Series:
    """Rows of a sample that has a row already, or that an earlier dataset holds too."""
    same = [*_MOMENT, roles.RESULT, roles.SEQUENCE]
    alike = readings[readings.duplicated(same, keep=False)]
    # The one that stays is flagged if any is, whatever the source's order of rows.
    rest = [roles.DERIVED, *alike.columns.difference([roles.BASELINE, roles.DERIVED])]
    alike = alike.sort_values([roles.BASELINE, *rest], ascending=[False] + [True] * len(rest))
    first = alike.groupby(same, dropna=False)[roles.DATASET].transform("first")
    copied = (alike[roles.DATASET] != first) | (
        alike.duplicated(same) & (alike[roles.SEQUENCE] > 0)
    )
    return copied.reindex(readings.index, fill_value=False)


def _repeating_derived(readings: pd.DataFrame) -> pd.Series:
    """Derived rows that repeat observed ones, and observed rows that a derived one replaces."""
    kind, time, value = (readings[role] for role in (roles.DERIVED, roles.WHEN, roles.RESULT))
    observed = kind == OBSERVED
    if observed.all():
        return ~observed
    moment = readings.groupby(_MOMENT, dropna=False).ngroup()

    def at_its_moment(rows: pd.Series) -> pd.Series:
        return rows.groupby(moment).transform("sum")

    def first(rows: pd.Series, count: pd.Series) -> pd.Series:
        return rows & (
            rows[value.sort_values().index].groupby(moment).cumsum().sort_index() <= count
        )

    measured = (kind < COMPUTED) & value.notna()
    ordered = readings.assign(last=value.where(measured)).sort_values([roles.WHEN, roles.RESULT])
    carried = ordered.groupby(_SERIES)["last"].ffill().sort_index() == value
    repeating = (kind >= COMPUTED) & (time.isna() | (at_its_moment(measured) > 0))
    repeating |= (kind == UNEXPLAINED) & carried
    # A sample beyond a limit may have two rows. The observed one stays if it gave a number.
    bounds = at_its_moment(observed & value.notna() & (readings[roles.SIDE] != 0))
    repeating |= first(kind == SUBSTITUTED, bounds)
    substitutes = at_its_moment((kind == SUBSTITUTED) & ~repeating)
    return repeating | first(observed & value.isna(), substitutes)


def _baselines(
    rows: pd.DataFrame, zero_ends: np.ndarray, trial: Trial, tally: Tally
) -> pd.DataFrame:
    """For each series, the rows whose mean is its baseline."""
    code, bits = rows[roles.EVENT].to_numpy(), rows[roles.BASELINE].to_numpy(np.int8)
    time, blank = rows[roles.WHEN].to_numpy(), rows[roles.RESULT].isna()
    late = time > zero_ends[rows[OWNER]]
    rows = rows.assign(blank=blank, late=late, distance=np.where(late, time, -time))

    # A flagged row that meets more of the conditions is the one meant, as of the period chosen.
    marked = _least(rows[(bits & trial.flag_bits[code]) > 0], "blank", roles.UNMET)
    tally[counts.MANY_FLAGS] = int((marked.groupby(_SERIES)[roles.WHEN].nunique() > 1).sum())
    flagged = _least(marked, "late", "distance")

    stated = rows[(bits == STATED) & ~blank].drop_duplicates([*_SERIES, roles.RESULT])
    stated = stated[~_series_of(stated).isin(_series_of(flagged))]
    unclear = stated.duplicated(_SERIES, keep=False)
    tally[counts.MANY_STATED] = len(stated[unclear].drop_duplicates(_SERIES))

    early = rows[trial.by_time[code] & ~late & ~blank & ~np.isnan(time)]
    found = {
        counts.BY_FLAG: flagged,
        counts.BY_COLUMN: stated[~unclear],
        # All of the first day has to precede what is tested.
        counts.BY_TIME: _least(early, "distance", roles.UNMET).assign(**{roles.WHEN: 0.0}),
    }
    for key, own in found.items():
        tally[key] = len(own.drop_duplicates(_SERIES))
    return pd.concat(found.values())


def _least(rows: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """Each series' rows that are least in each column in turn. NaN is greatest."""
    for column in columns:
        least = rows.groupby(_SERIES)[column].transform("min")
        rows = rows[(rows[column] == least) | least.isna()]
    return rows


def _series_of(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[_SERIES])
