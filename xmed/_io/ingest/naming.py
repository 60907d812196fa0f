"""The names, attributes and warnings of a new cohort, in memory or in a store."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._cohort import layout
from xmed._cohort.definition import DEFINITION, IS_BASELINE
from xmed._errors import warn
from xmed._io import chunks as roles
from xmed._io.ingest.assemble import NO_ORIGIN, NOT_LISTED, READINGS, REPEATS, ROWSIZE
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.convert import LIMITS, WORDS, Tally, bounds_choice
from xmed._io.options import flag
from xmed._io.study import wording
from xmed._io.study.rules import Study
from xmed._io.study.subjects import kept_covariates


@dataclass(frozen=True)
class Named:
    name: str
    dim: str
    attrs: dict[str, Any]


def name_variables(study: Study, tally: Tally) -> dict[str, Named]:
    """The variable of the cohort that each role becomes."""
    rules, covariates = study.columns, kept_covariates(study, tally)
    subject_attrs = {"long_name": rules.names[roles.ID]} if roles.ID in rules.names else {}
    named = {
        roles.ID: Named(layout.SUBJECT, layout.SUBJECT, subject_attrs | layout.SORTED_IDS),
        ROWSIZE: Named(layout.ROWSIZE, layout.SUBJECT, {"sample_dimension": layout.OBS}),
        roles.WHEN: Named(layout.TIME, layout.OBS, rules.timing.attrs),
    }
    reserved, columns = set(layout.RESERVED), [*rules.outcomes, *covariates]
    if rules.codes is not None:
        named[roles.RESULT] = Named(layout.VALUE, layout.OBS, {})
        named[roles.EVENT] = Named(
            layout.CODE, layout.OBS, {layout.N_CODES: len(rules.codes.names)}
        )
        reserved, columns = reserved | layout.RESERVED_FOR_EVENTS, covariates
    if study.baseline_flag:
        reserved.add(IS_BASELINE)
        named[roles.BASELINE] = Named(IS_BASELINE, layout.OBS, {})
    asked = {column.partition(":")[2] for column in columns}
    outcomes = set(rules.outcomes)
    for column in columns:
        name = own = column.partition(":")[2]
        while name in reserved or (name != own and name in asked):
            name += "_"
        reserved.add(name)
        attrs = {layout.SOURCE_NAME: own} if name != own else {}
        attrs |= {"units": rules.units[column]} if column in rules.units else {}
        if labels := rules.value_labels.get(column):
            attrs["value_labels"] = json.dumps(labels, ensure_ascii=False)
        dim = layout.OBS if column in outcomes else layout.SUBJECT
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


def report(study: Study, tally: Tally) -> dict[str, str]:
    """Warn of whatever was not read as it stood, and return the cohort's attributes."""
    rules, tally = study.columns, +tally
    notes = [*wording.warnings_of(study, tally), *rules.notes]
    fate = {
        "limit": "read as their limits",
        "half": "read as half the limit if below it and as the limit if above",
        "missing": "treated as missing",
    }
    if limits := _counted(tally, LIMITS):
        offer = "" if rules.read_options.bounds else f" Choose otherwise with {flag('bounds')}."
        how = fate[bounds_choice(rules)]
        notes.append(f"Results that are only bounds, such as <0.1, were {how}: {limits}.{offer}")
    if words := _counted(tally, WORDS):
        notes.append(f"Results that are text were treated as missing: {words}.")
    if count := tally[REPEATS]:
        notes.append(
            f"{count:,} of {tally[READINGS]:,} rows repeat another's subject, time and value, and "
            "each counts as a reading. If they are copies or were carried forward, leave them out, "
            f"as with {flag('where', 'derived is blank')}."
        )
    if count := tally[NOT_LISTED]:
        notes.append(f"The table of covariates has no row for {count:,} of the subjects.")
    if count := tally[NO_ORIGIN]:
        origin = rules.read_options.origin
        notes.append(
            f"{origin!r} is missing for {count:,} of the subjects, so their times are too."
        )
    for note in notes[:10]:
        warn(note)
    if len(notes) > 10:
        warn(f"There are {len(notes) - 10:,} more warnings in the cohort's 'notes' attribute.")
    notes += rules.remarks
    lines = {layout.NOTES: notes, DEFINITION: wording.definition(study, tally)}
    return {name: "\n".join(own) for name, own in lines.items() if own}


def _counted(tally: Tally, kind: str) -> str:
    ranked = sorted((-count, name) for (each, name), count in tally.items() if each == kind)
    more = f" and others in {len(ranked) - 5:,} more" if len(ranked) > 5 else ""
    return ", ".join(f"{-count:,} in {name!r}" for count, name in ranked[:5]) + more
