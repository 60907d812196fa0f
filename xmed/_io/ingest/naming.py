"""The names, attributes and warnings of a new cohort, in memory or in a store."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._cohort import layout
from xmed._cohort.definition import (
    DEFINITION,
    DROPPED_BOUNDS,
    THINNED_BY,
    Note,
    as_attributes,
    note_attributes,
    warn_of,
)
from xmed._cohort.layout import AFTER_BASELINE, IS_BASELINE
from xmed._core.errors import listed
from xmed._io import chunks as roles
from xmed._io.chunks import fold
from xmed._io.definition import wording
from xmed._io.definition.rules import Definition, changing_columns
from xmed._io.definition.subjects import covariate_attributes, kept_covariates
from xmed._io.definition.ties import warnings_of_ties
from xmed._io.definition.trial import baseline_attributes
from xmed._io.ingest.assemble import NO_ORIGIN, NOT_LISTED, READINGS, REPEATS, ROWSIZE
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.convert import COVARIATE_LIMITS, COVARIATE_WORDS, LIMITS, WORDS, Tally
from xmed._io.ingest.shared_times import SettledTimes
from xmed._io.options import flag
from xmed._io.source import Source
from xmed._io.tables.long import NO_TIME

_MARKS_COPIES = re.compile(r"(?i)deriv|dtype|drvfl|locf|carried|imput|duplicate|copy")


@dataclass(frozen=True)
class Named:
    name: str
    dim: str
    attrs: dict[str, Any]


def name_variables(study: Definition, tally: Tally) -> dict[str, Named]:
    """The variable of the cohort that each role becomes."""
    rules, covariates = study.columns, kept_covariates(study, tally)
    subject_attrs = {"long_name": rules.names[roles.ID]} if roles.ID in rules.names else {}
    timed = rules.names[roles.WHEN] != NO_TIME
    time_attrs = rules.timing.attrs if timed else {"long_name": layout.TIME, layout.UNTIMED: 1}
    named = {
        roles.ID: Named(layout.SUBJECT, layout.SUBJECT, subject_attrs | layout.SORTED_IDS),
        ROWSIZE: Named(layout.ROWSIZE, layout.SUBJECT, {"sample_dimension": layout.OBS}),
        roles.WHEN: Named(layout.TIME, layout.OBS, time_attrs),
    }
    reserved, columns = set(layout.RESERVED), [*rules.outcomes, *covariates]
    if rules.codes is not None:
        named[roles.RESULT] = Named(layout.VALUE, layout.OBS, {})
        named[roles.EVENT] = Named(
            layout.CODE, layout.OBS, {layout.N_CODES: len(rules.codes.names)}
        )
        reserved, columns = reserved | layout.RESERVED_FOR_EVENTS, covariates
    if study.trial:
        reserved |= {IS_BASELINE, AFTER_BASELINE}
        attributes = baseline_attributes(study.trial, tally)
        named[roles.BASELINE] = Named(IS_BASELINE, layout.OBS, attributes)
        named[roles.AFTER_BASELINE] = Named(AFTER_BASELINE, layout.OBS, {})
    asked = {column.partition(":")[2] for column in columns}
    outcomes, changing = set(rules.outcomes), changing_columns(study, tally)
    for column in columns:
        name = own = column.partition(":")[2]
        while name in reserved or (name != own and name in asked):
            name += "_"
        reserved.add(name)
        attrs = {layout.SOURCE_NAME: own} if name != own else {}
        attrs |= covariate_attributes(study, column)
        attrs |= {"units": rules.units[column]} if column in rules.units else {}
        levels = dict(zip("01", rules.two_levels.get(column, ()), strict=False))
        if labels := levels or rules.value_labels.get(column):
            attrs["value_labels"] = json.dumps(labels, ensure_ascii=False)
        attrs |= {layout.ROLE: layout.COVARIATE} if column in changing else {}
        dim = layout.OBS if column in outcomes or column in changing else layout.SUBJECT
        named[column] = Named(name, dim, attrs)
    return named


def code_variables(rules: ColumnRules, counts: np.ndarray) -> dict[str, np.ndarray]:
    if rules.codes is None:
        return {}
    return {
        layout.CODE_NAME: np.array(rules.codes.names, object),
        layout.CODE_LABEL: np.array(rules.codes.labels, object),
        layout.CODE_UNIT: np.array(rules.codes.units, object),
        layout.CODE_READINGS: counts[0],
        layout.CODE_SUBJECTS: counts[1],
    }


def report(
    source: Source, study: Definition, tally: Tally, code_counts: np.ndarray, times: SettledTimes
) -> dict[str, str]:
    """Warn of whatever was not read as it stood, and return the cohort's attributes."""
    rules, tally = study.columns, +tally
    notes = [*wording.warnings_of(study, tally), *rules.notes, *times.notes]
    notes += warnings_of_ties(source, study, tally)
    fate = {
        "limit": "read as their limits",
        "half": "read as half the limit if below it and as the limit if above",
        "missing": "treated as missing",
    }
    offer = "" if rules.read_options.bounds else f"Choose otherwise with {flag('bounds')}."
    how = fate.get(rules.read_options.bounds_choice)
    for kind, said, advice in (
        (LIMITS, f"Results that are only bounds, such as <0.1, were {how}", offer),
        (WORDS, "Results that are text were treated as missing", ""),
        (COVARIATE_LIMITS, f"Bounds in covariates, such as >89, were {how}", offer),
        (COVARIATE_WORDS, "Unreadable cells of covariates were treated as missing", ""),
    ):
        if any(each == kind for each, _ in tally):
            notes.append(_counted(said, tally, kind, advice))
    if count := tally[REPEATS]:
        notes.append(
            Note(
                f"{count:,} of {tally[READINGS]:,} rows repeat another's subject, time and value.",
                "Each counts as a reading. If they are copies or were carried forward, remove them "
                f"from the source{_column_of_copies(study)}.",
            )
        )
    if count := tally[NOT_LISTED]:
        notes.append(f"The table of covariates has no row for {count:,} of the subjects.")
    if count := tally[NO_ORIGIN]:
        origin = rules.read_options.origin
        notes.append(
            f"{origin!r} is missing for {count:,} of the subjects, so their times are too."
        )
    warn_of(notes)
    definitions = (wording.definition(study, tally, with_ids) for with_ids in (True, False))
    attrs = note_attributes([*notes, *rules.remarks, *times.remarks]) | as_attributes(
        DEFINITION, *definitions
    )
    bounds = {name: count for (kind, name), count in tally.items() if kind == LIMITS}
    if bounds and rules.read_options.bounds_choice == "missing":
        kept = (
            dict(zip(rules.codes.names, code_counts[0].tolist(), strict=True))
            if rules.codes
            else {}
        )
        totals = {
            name: count + kept.get(name, tally[READINGS] - count) for name, count in bounds.items()
        }
        shares = {name: count / max(totals[name], count) for name, count in bounds.items()}
        attrs[DROPPED_BOUNDS] = json.dumps(shares, sort_keys=True)
    thinning = wording.thinning_conditions(study, tally)
    return attrs | ({THINNED_BY: listed(thinning)} if thinning else {})


def _column_of_copies(study: Definition) -> str:
    """How to leave copies out, if the source has a column that may mark them."""
    named = {fold(condition.name) for condition in study.columns.read_options.where}
    for name in study.header:
        if _MARKS_COPIES.search(name) and fold(name) not in named:
            return f", or leave them out with a condition on {name!r}: {flag('where')}"
    return ""


def _counted(said: str, tally: Tally, kind: str, advice: str = "") -> Note:
    ranked = sorted((-count, name) for (each, name), count in tally.items() if each == kind)
    counts = [f"{-count:,} in {name!r}" for count, name in ranked]
    if len(ranked) == 1:
        return Note(f"{said}: {counts[0]}.", advice)
    more = f" and others in {len(ranked) - 5:,} more" if len(ranked) > 5 else ""
    total = -sum(count for count, _ in ranked)
    detail = f"There are {', '.join(counts[:5])}{more}. {advice}"
    return Note(f"{said}: {total:,} in all.", detail.strip())
