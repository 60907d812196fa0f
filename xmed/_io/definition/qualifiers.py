"""Settle which of a trial's results are one outcome, by what tells simultaneous results apart."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from xmed._cohort.definition import Note
from xmed._cohort.select import Operand, parse_conditions
from xmed._core.errors import InputError, listed
from xmed._io.definition.log import (
    CODE,
    DATASET,
    DAY,
    DERIVED,
    KIND,
    MEASURED,
    SEQUENCE,
    SERIES,
    TIME,
    VALUE,
    TrialLog,
)
from xmed._io.options import flag

QUALIFIER = "\x1e"  # after a unit, before each further thing that keeps a code's readings apart
# The last part of a trial's unit lists the qualifiers that may keep results apart, in order.
PAIR, EQUALS = "\x1d", "\x1c"
# These tell only repeats of one measurement apart.
REPEATS = re.compile(r"(DTC|DTM|DT|TM|RLT|REPNUM|VISIT|VISITNUM|AVISITN?|TPTNUM|ATPTN)$")
_OWN = (SERIES, DAY, TIME, CODE, KIND, VALUE, SEQUENCE)
_VISIT = "AVISIT"
_LEAST_SHARE = 0.1  # of a test's days. A few retests by another method do not split it.
_MOST_LEVELS, _MOST_NUMBERS = 50, 12
_MOST_NAMED = 3
_COPIED = 0.95  # of a visit's results


@dataclass(frozen=True)
class Pooling:
    # For each code and unit as written, the unit that it is read as, or None if it is left out.
    kinds: dict[tuple[str, str], str | None]
    # By table and code: columns that tell its pooled results apart, each with a usual value.
    pooled: dict[tuple[str, str], tuple[tuple[str, str], ...]]
    # Rows that repeat another, and the analysis visit that most such rows are filed under again.
    repeats: dict[tuple[str, str], tuple[int, str]]
    is_sampled: bool
    copied_visits: dict[str, list[int]]  # by table, hashes of those that repeat others' samples


def table_of(unit: str) -> str:
    return unit.split(QUALIFIER)[1]


def _tables_of(kinds: pd.Series) -> pd.Series:
    return kinds.map({each: table_of(each) for each in kinds.unique()})


def settle_pooling(log: TrialLog) -> Pooling:
    keys = sorted({*log.origins, *log.aside})
    possible: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for code, unit in keys:
        possible[table_of(unit), code] |= dict.fromkeys(_optional(unit))
    splits, pooled, repeats = {}, {}, {}
    for test, rows, days in _tests_with_ties(log):
        splits[test] = _splitting(rows, days, list(possible[test]))
        same = [SERIES, TIME, KIND, *splits[test]]
        tied = rows[rows.duplicated(same, keep=False)]
        if named := telling_apart(tied, same, [n for n in tied if may_qualify(n, tied[n])]):
            pooled[test] = named
        repeats[test] = _repeats(rows)

    def kind(code: str, unit: str) -> str:
        own = _optional(unit)
        values = (own.get(name) for name in splits.get((table_of(unit), code), ()))
        return unit.rpartition(QUALIFIER)[0] + QUALIFIER + ", ".join(filter(None, values))

    kinds: dict[tuple[str, str], str | None] = {key: kind(*key) for key in keys}
    # A mean over positions, say, is of a kind of its own, but only repeats the others.
    observed = {(key[0], kinds[key]) for key, origin in log.origins.items() if origin != DERIVED}
    measured = {(c, table_of(u)) for (c, u), origin in log.origins.items() if origin == MEASURED}
    for code, unit in log.origins:
        if (code, kinds[code, unit]) not in observed and (code, table_of(unit)) in measured:
            kinds[code, unit] = None
    return Pooling(kinds, pooled, repeats, log.is_sampled, _copied_visits(log))


def _copied_visits(log: TrialLog) -> dict[str, list[int]]:
    """Where their results have another visit's day, nearly all have its value too."""
    if not log.origins:
        return {}
    rows = log.sample().select([SERIES, DAY, TIME, KIND, VALUE]).to_pandas().drop_duplicates()
    rows = rows[rows.groupby([SERIES, DAY, KIND])[TIME].transform("nunique") > 1].copy()
    tables = _tables_of(rows[KIND])
    rows["again"] = rows.duplicated([SERIES, DAY, KIND, VALUE], keep=False)
    visits = rows.groupby([tables, TIME]).agg(share=("again", "mean"), values=(VALUE, "nunique"))
    found = defaultdict(list)
    for table, visit in visits.index[(visits["share"] >= _COPIED) & (visits["values"] > 2)]:
        found[table].append(visit)
    return found


def _optional(unit: str) -> dict[str, str]:
    pairs = (each.partition(EQUALS) for each in unit.rpartition(QUALIFIER)[2].split(PAIR) if each)
    return {name: value for name, _, value in pairs}


def _tests_with_ties(log: TrialLog) -> Iterator[tuple[tuple[str, str], pd.DataFrame, int]]:
    """Each table and code, its results that share a day or a time, and its number of days."""
    if not log.origins:
        return
    sample = log.sample()
    keys = sample.select([*_OWN, DATASET]).to_pandas()
    first = keys.sort_values(DATASET).groupby([SERIES, TIME, KIND, VALUE, SEQUENCE])[DATASET]
    keys = keys[keys[DATASET] == first.transform("first").sort_index()]  # without the copies
    keys = keys[~keys.duplicated([SERIES, TIME, KIND, VALUE, SEQUENCE]) | (keys[SEQUENCE] == 0)]
    keys["table"] = _tables_of(keys[KIND])
    days = keys.drop_duplicates([SERIES, DAY, KIND]).value_counts(["table", CODE])
    tied = keys.duplicated([SERIES, DAY, KIND], keep=False)
    tied |= keys.duplicated([SERIES, TIME, KIND], keep=False)
    for test, own in keys[tied].groupby(["table", CODE]):
        yield test, sample.take(own.index.to_numpy()).to_pandas().fillna(""), days[test]


def _repeats(rows: pd.DataFrame) -> tuple[int, str]:
    same = rows.columns.difference([SEQUENCE, _VISIT, f"{_VISIT}N"])
    count, alike = int(rows.duplicated(same).sum()), rows[rows.duplicated(same, keep=False)]
    if _VISIT not in rows or alike.duplicated([*same, _VISIT]).sum() == count:
        return count, ""
    # Of an end of treatment and the weeks that it repeats, the first is commoner, or else later.
    numbers = pd.to_numeric(alike.get(f"{_VISIT}N", alike[_VISIT]), errors="coerce")
    visits = numbers.groupby(alike[_VISIT]).agg(["size", "max"])
    return count, visits.sort_values(["size", "max"], kind="stable").index[-1]


def _groups_parted(rows: pd.DataFrame, same: Sequence[str], name: str) -> int:
    return int((rows.groupby(list(same))[name].nunique() > 1).sum())


def _splitting(rows: pd.DataFrame, days: int, possible: Sequence[str]) -> list[str]:
    chosen: list[str] = []
    for name in possible:
        parted = name in rows and _groups_parted(rows, [SERIES, DAY, KIND, *chosen], name)
        if parted >= _LEAST_SHARE * days and rows[name].nunique() <= _MOST_LEVELS:
            chosen.append(name)
    return chosen


def telling_apart(
    rows: pd.DataFrame, same: list[str], names: list[str]
) -> tuple[tuple[str, str], ...]:
    """The fewest of these columns that do, with the values that most of the rows have."""
    names = sorted(names, key=lambda name: (rows[name].nunique(), name))
    named: dict[str, str] = {}
    while len(rows) and len(named) < _MOST_NAMED:
        groups = len(rows.drop_duplicates(same))
        # What follows from the result, such as a grade, parts only some of the groups.
        names = [name for name in names if 2 * _groups_parted(rows, same, name) > groups]
        if not names:
            break
        name = max(names, key=lambda each: len(rows.drop_duplicates([*same, each])))
        counts = rows[name].value_counts().drop("", errors="ignore").sort_index()
        named[name] = counts.idxmax()
        rows = rows[rows[name] == named[name]]
        rows = rows[rows.duplicated(same, keep=False)]
    return tuple(named.items())


def may_qualify(name: str, cells: pd.Series) -> bool:
    if name in (*_OWN, DATASET) or REPEATS.search(name):
        return False
    levels = cells.drop_duplicates()
    are_numbers = pd.to_numeric(levels[levels != ""], errors="coerce").notna().all()
    return 1 < len(levels) <= (_MOST_NUMBERS if are_numbers else _MOST_LEVELS)


def warnings_of_pooling(pooling: Pooling, tests: Collection[tuple[str, str]]) -> Iterator[str]:
    """For the tables and codes that are read."""
    alike = defaultdict(list)
    for test in sorted(pooling.pooled.keys() & tests):
        alike[tuple(name for name, _ in pooling.pooled[test])].append(test)
    for names, own in alike.items():
        conditions = (as_condition(*each) for each in pooling.pooled[own[0]])
        by_hour = f" Or tell time points apart with a finer {flag('time')}." * (
            "TPT" in "".join(names)
        )
        yield Note(
            f"Results at one time that differ in {' and '.join(names)} are pooled, in "
            f"{listed((code for _, code in own), 3)}.",
            f"Each counts as a reading. To analyse one kind alone, as of {own[0][1]!r}, give "
            f"{' and '.join(flag('where', each) for each in conditions)}.{by_hour}",
        )
    repeats = [pooling.repeats[test] for test in pooling.repeats.keys() & tests]
    if count := sum(count for count, _ in repeats):
        advice = "remove them from the source"
        if visit := max((each for each in repeats if each[1]), default=(0, ""))[1]:
            advice = f"leave them out, as with {flag('where', as_condition(_VISIT, visit, '!='))}"
        yield Note(
            f"{'At least ' * pooling.is_sampled}{count:,} rows repeat another's subject, time and "
            "value.",
            "No qualifier tells them apart, and each counts as a reading. If they are copies, "
            f"{advice}.",
        )


def as_condition(name: str, value: str, sign: str = "=") -> str:
    plain = f"{name} {sign} {value}"
    with suppress(InputError):
        if parse_conditions(plain)[0].operands == (Operand(value),):
            return plain
    return f"{name} {sign} `{value}`"
