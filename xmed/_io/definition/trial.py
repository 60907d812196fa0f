"""Settle a trial's rules, once all of its tables have been seen, and put them in words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmed._cohort.definition import (
    BASE,
    FLAGGED_READING,
    LAST_READING,
    RULE,
    STATED_IN,
    Note,
    counted,
)
from xmed._io import chunks as roles
from xmed._io.definition.log import COMPUTED, OBSERVED, STATED, SUBSTITUTED, UNEXPLAINED, TrialLog
from xmed._io.definition.qualifiers import Pooling, table_of, warnings_of_pooling
from xmed._io.ingest.codes import Codes
from xmed._io.ingest.convert import Tally
from xmed._io.options import flag

# Counts of rows, and then of subjects' outcomes.
DERIVED_ROWS, COPIED_ROWS = ("derived rows", ""), ("copied rows", "")
BY_FLAG, BY_COLUMN, BY_TIME = (("baselines", each) for each in ("flag", "column", "time"))
EARLY = ("early rows", "")
LONE = ("baselines", "lone")
MANY_FLAGS, MANY_STATED = ("baselines", "many flags"), ("baselines", "many stated")


@dataclass(frozen=True)
class Trial:
    """Arrays along the codes."""

    flag_bits: np.ndarray  # of the flag that counts in the outcome's table, or 0
    by_time: np.ndarray  # its table marks no baselines in any way
    has_column: bool  # of baselines
    copied_visits: list[tuple[int, int]]  # a code's position, and a visit's hash


def settle_trial(log: TrialLog, pooling: Pooling, codes: Codes, notes: list[str]) -> Trial:
    bits, tests, copied = np.zeros(len(codes.names), np.int8), set(), []
    for (code, unit), position in codes.chosen_keys():
        bits[position] |= log.baseline_bits.get(table_of(unit), 0)
        tests.add((table_of(unit), code))
        copied += [(position, each) for each in pooling.copied_visits.get(table_of(unit), ())]
    notes += warnings_of_pooling(pooling, tests)
    flags = bits & (STATED - 1)
    return Trial(flags & -flags, bits == 0, bool((bits & STATED).any()), copied)


def baseline_attributes(trial: Trial, tally: Tally) -> dict[str, str]:
    return {RULE: _rule(tally)} | ({STATED_IN: BASE} if trial.has_column else {})


def _rule(tally: Tally) -> str:
    rules = {BY_FLAG: FLAGGED_READING, BY_COLUMN: f"the value of {BASE}", BY_TIME: LAST_READING}
    return ", or else ".join(rule for key, rule in rules.items() if tally[key]) or LAST_READING


def definition_of_trial(tally: Tally) -> Iterator[str]:
    if count := tally[COPIED_ROWS]:
        yield f"Left out {counted(count, 'row')} as copies of others."
    if tally[BY_FLAG] or tally[BY_COLUMN]:
        yield f"A subject's baseline is {_rule(tally)}."
    if count := tally[EARLY]:
        yield f"Took {counted(count, 'other reading')} up to study day 1 to precede treatment."
    if count := tally[LONE]:
        yield f"Kept {counted(count, 'row')} with no time, to serve only as baselines."


def warnings_of_trial(tally: Tally) -> Iterator[str]:
    advice = f"If they belong to several periods, keep one period's rows with {flag('where')}."
    if count := tally[MANY_FLAGS]:
        yield Note(
            f"For {counted(count, 'baseline')}, readings at more than one time have the flag.",
            f"The last up to time zero is the baseline, or else the first after it. {advice}",
        )
    if count := tally[MANY_STATED]:
        yield Note(
            f"{counted(count, 'baseline')} cannot be told, as no row has the flag and {BASE} has "
            "several values.",
            f"These subjects have no baseline for that outcome. {advice}",
        )


# --- Weigh a subject's rows of each of a trial's outcomes: its copies, and its baseline.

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
    copied = _copies(readings) | _copies_of_visits(readings, trial)
    derived = _repeating_derived(readings[~copied]).reindex(readings.index, fill_value=False)
    tally[COPIED_ROWS], tally[DERIVED_ROWS] = int(copied.sum()), int(derived.sum())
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
    # A visit up to day 1 precedes the dose, unless the baseline has taken that place.
    day = both[roles.STUDY_DAY]
    on_day_one = (day.where(is_baseline) > 0).groupby([both[name] for name in _SERIES])
    is_early = (time > start) & ((day < 1) | ((day == 1) & ~on_day_one.transform("any"))).to_numpy()
    is_later, tally[EARLY] = (time > start) & ~is_early, int((is_early & ~is_baseline).sum())
    keep = ~is_lone | (is_baseline & ~np.isnan(value))
    tally[LONE] = int((keep & is_lone).sum())
    arrays = both[_ROW].to_numpy(), time, value, is_baseline, is_later & ~is_baseline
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


def _copies_of_visits(readings: pd.DataFrame, trial: Trial) -> pd.Series:
    """An end of treatment is often the last visit again, under a number of its own."""
    if not trial.copied_visits:
        return pd.Series(False, readings.index)
    sample = [*_SERIES, roles.STUDY_DAY, roles.RESULT]
    dated = readings.dropna(subset=sample).round({roles.STUDY_DAY: 0})
    again = dated[roles.WHEN] > dated.groupby(sample)[roles.WHEN].transform("min")
    later = dated[again & (dated[roles.BASELINE] == 0)]
    visits = set(trial.copied_visits)
    pairs = zip(later[roles.EVENT].tolist(), later[roles.VISIT].tolist(), strict=True)
    copies = later.index[np.fromiter((each in visits for each in pairs), bool)]
    return readings.index.to_series().isin(copies)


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
    tally[MANY_FLAGS] = int((marked.groupby(_SERIES)[roles.WHEN].nunique() > 1).sum())
    flagged = _least(marked, "late", "distance")

    stated = rows[(bits == STATED) & ~blank].drop_duplicates([*_SERIES, roles.RESULT])
    stated = stated[~_series_of(stated).isin(_series_of(flagged))]
    unclear = stated.duplicated(_SERIES, keep=False)
    tally[MANY_STATED] = len(stated[unclear].drop_duplicates(_SERIES))

    early = rows[trial.by_time[code] & ~late & ~blank & ~np.isnan(time)]
    found = {
        BY_FLAG: flagged,
        BY_COLUMN: stated[~unclear],
        # All of the first day has to precede what is tested.
        BY_TIME: _least(early, "distance", roles.UNMET).assign(**{roles.WHEN: 0.0}),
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
