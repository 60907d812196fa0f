"""Make the parts of a source agree on units, ids and covariates, or refuse the mix."""

from __future__ import annotations

import itertools

from xmed._cohort.durations import seconds_per, unit_name
from xmed._cohort.notes import Note
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, DURATION, NUMBER
from xmed._io.chunks import fold
from xmed._io.ingest.evidence import BOOLEAN, INTEGER, PADDED, TEXT, TYPED, Evidence
from xmed._io.options import flag

_SPELLINGS = {
    spelling: each.split()[0]
    for each in (
        "degC celsius degree_celsius degrees_celsius degree_c degrees_c deg_c degc \xb0c",
        "K kelvin degk degree_k degrees_k",
        "m meter meters metre metres",
        "dbar decibar decibars",
    )
    for spelling in each.split()[1:]
}


def check_ids(found: Evidence) -> None:
    numbered = [source for source, positions in found.numbered.items() if positions]
    if numbered and len(found.numbered) > 1:
        raise InputError(
            f"{numbered[0]} has no ids, so its subjects cannot be told from those of the other "
            f"files. Name a variable of ids with {flag('subject')}, or add one to each file."
        )
    _check_padding(found, roles.ID)
    common_value_labels(found, roles.ID)


def check_covariate(found: Evidence, column: str) -> None:
    """Numbers can join text as their spellings. Dates and truth values have too many of those."""
    kinds = set(found.kinds[column])
    if len(kinds) > 1 and not kinds <= {INTEGER, BOOLEAN, NUMBER}:
        for kind in sorted(kinds & {BOOLEAN, DATE, DURATION}):
            other = min(kinds - {kind})
            raise InputError(
                f"{found.clues[column, kind]}, of type {kind}. {found.clues[column, other]}, of "
                f"type {other}. Give the column one type throughout."
            )
    if TEXT in kinds:
        _check_padding(found, column)
    common_unit(found, column, [])
    common_value_labels(found, column)


def _check_padding(found: Evidence, column: str) -> None:
    typed, padded = (found.spans.get((column, kind)) for kind in (TYPED, PADDED))
    if typed and padded and typed[0] <= padded[1] and padded[0] <= typed[1]:
        raise InputError(
            f"{found.clues[column, PADDED]}, as text. {found.clues[column, TYPED]}, as a number, "
            "which keeps no padding zeros, so the two cannot be matched. Give the column one type "
            "throughout."
        )


def common_value_labels(found: Evidence, column: str) -> dict[str, str]:
    """The label of each code. Stata's encode, run on each file, gives each its own codes."""
    sets = [(dict(pairs), source) for pairs, source in found.value_labels.get(column, {}).items()]
    for (one, first), (other, second) in itertools.combinations(sets, 2):
        codes = {fold(label): code for code, label in other.items()}
        for code, label in one.items():
            theirs = code if code in other else codes.get(fold(label), code)
            recoded = theirs != code and theirs not in one
            if recoded or fold(other.get(theirs, label)) != fold(label):
                raise InputError(
                    f"Column {_name(found, column)!r} has {code} for {label!r} in {first}, but "
                    f"{theirs} for {other[theirs]!r} in {second}. Code the files alike."
                )
    return dict(sorted(pair for labels, _ in sets for pair in labels.items()))


def common_unit(found: Evidence, column: str, notes: list[str]) -> str:
    """The one unit that the sources give a column, or ""."""
    units = found.units.get(column, {})
    stated = sorted(filter(None, units))
    for unit in stated[1:]:
        if _standard(unit) != _standard(stated[0]):
            raise _two_units(found, column, stated[0], unit)
    if stated and "" in units:
        said = f"{_name(found, column)!r} has no unit in a file, so was taken as {stated[0]!r}."
        notes.append(Note(said, "The other files say so.", place=f"The file is {units['']}."))
    return stated[0] if stated else ""


def _standard(unit: str) -> str:
    # Letter case counts otherwise: mIU and MIU differ.
    return unit_name(unit) or _SPELLINGS.get(unit.lower().replace(" ", "_"), unit.strip())


def common_time_unit(
    found: Evidence, time_unit: str | None, notes: list[str]
) -> tuple[str | None, str]:
    """The unit that numeric times are converted to, if any, and the unit to show."""
    own = found.units.get(roles.WHEN, {})
    stated = sorted(filter(None, own))
    if not stated or not all(map(seconds_per, stated)):
        written = common_unit(found, roles.WHEN, notes)
        if written and time_unit:
            notes.append(f"Times marked as {written!r} were taken to be in {time_unit}s.")
        return time_unit, time_unit or written
    with_origin = [*stated, *filter(seconds_per, found.units.get(roles.ORIGIN, {}))]
    epochs = {unit.partition(" since ")[2].strip(): unit for unit in with_origin}
    if len(epochs) > 1:
        first, second, *_ = epochs.values()
        raise InputError(f"Times are in both {first!r} and {second!r}. Give them one start.")
    if time_unit:
        return time_unit, time_unit
    if len(set(map(seconds_per, with_origin))) > 1:
        if "" in own:
            raise _two_units(found, roles.WHEN, stated[0], "")
        return "day", "day"
    unit = unit_name(stated[0].partition(" since ")[0])
    if "" in own:
        said = f"The times of a file have no unit, and were taken to be in {stated[0]!r}."
        notes.append(Note(said, place=f"The file is {own['']}."))
    return unit, unit or stated[0]


def _two_units(found: Evidence, column: str, first: str, second: str) -> InputError:
    sources = found.units[column]
    return InputError(
        f"{_name(found, column)!r} is in {first!r} in {sources[first]}, but in "
        f"{repr(second) if second else 'no stated unit'} in {sources[second]}. Convert the files "
        "to one unit, or spell it one way."
    )


def _name(found: Evidence, column: str) -> str:
    return found.names.get(column, column.partition(":")[2])
