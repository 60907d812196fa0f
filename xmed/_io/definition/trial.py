"""Settle a trial's rules, once all of its tables have been seen, and put them in words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xmed._cohort.definition import BASE, FLAGGED_READING, LAST_READING, RULE, STATED_IN, counted
from xmed._cohort.notes import Note
from xmed._io.definition.qualifiers import Pooling, table_of, warnings_of_pooling
from xmed._io.definition.trial_log import STATED, TrialLog
from xmed._io.ingest.codes import Codes
from xmed._io.ingest.convert import Tally
from xmed._io.options import flag

# Counts of rows, and then of subjects' outcomes.
DERIVED_ROWS, COPIED_ROWS = ("derived rows", ""), ("copied rows", "")
BY_FLAG, BY_COLUMN, BY_TIME = (("baselines", each) for each in ("flag", "column", "time"))
LONE = ("baselines", "lone")
MANY_FLAGS, MANY_STATED = ("baselines", "many flags"), ("baselines", "many stated")


@dataclass(frozen=True)
class Trial:
    """Arrays along the codes."""

    flag_bits: np.ndarray  # of the flag that counts in the outcome's table, or 0
    by_time: np.ndarray  # its table marks no baselines in any way
    has_column: bool  # of baselines


def settle_trial(log: TrialLog, pooling: Pooling, codes: Codes, notes: list[str]) -> Trial:
    bits, tests = np.zeros(len(codes.names), np.int8), set()
    for (code, unit), position in codes.chosen_keys():
        bits[position] |= log.baseline_bits.get(table_of(unit), 0)
        tests.add((table_of(unit), code))
    notes += warnings_of_pooling(pooling, tests)
    flags = bits & (STATED - 1)
    return Trial(flags & -flags, bits == 0, bool((bits & STATED).any()))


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
