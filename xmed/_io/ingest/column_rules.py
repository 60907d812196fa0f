"""Settle how every column is read, or say which option would settle it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells.dates import NUMBER
from xmed._io.ingest import reconcile
from xmed._io.ingest.codes import Codes, settle_codes
from xmed._io.ingest.covariate_rules import settle_covariates
from xmed._io.ingest.evidence import DOUBLE, SINGLE, TEXT, Evidence
from xmed._io.ingest.time_rules import Timing, settle_timing
from xmed._io.ingest.two_levels import two_levels
from xmed._io.options import ReadOptions, flag
from xmed._io.source import Source


@dataclass(frozen=True)
class ColumnRules:
    read_options: ReadOptions
    text_ids: bool
    timing: Timing
    outcomes: list[str]
    covariates: dict[str, str]  # the kind of each
    decimals: dict[str, str]
    names: dict[str, str]
    units: dict[str, str]
    codes: Codes | None = None
    joined: bool = False
    notes: list[str] = field(default_factory=list)  # warnings
    remarks: list[str] = field(default_factory=list)  # how cells were read, shown but not warned of
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, then code
    widened: frozenset[str] = frozenset()  # covariates that only some files hold as float32
    date_orders: dict[str, str | None] = field(default_factory=dict)  # of covariates
    categories: frozenset[str] = frozenset()  # covariates, though they hold numbers or dates
    two_levels: dict[str, tuple[str, str]] = field(default_factory=dict)  # an outcome's 0 and 1

    @property
    def width(self) -> int:
        return 2 + len(self.outcomes) + len(self.covariates)


def settle(found: Evidence, source: Source) -> ColumnRules:
    read_options, notes = source.read_options, list(found.notes)
    if not found.rows:
        raise InputError("The source has no rows of data.")
    notes += _blanked(found)
    remarks = list(found.remarks)
    reconcile.check_ids(found)
    outcomes, settled = (
        _outcomes(found, read_options),
        settle_covariates(found, read_options, notes),
    )
    covariates = settled.kinds
    for column in (roles.WHEN, roles.EVENT):
        reconcile.common_value_labels(found, column)
    timing = settle_timing(found, read_options, notes, remarks)
    times = [column for column in (roles.WHEN, roles.ORIGIN) if column in found.kinds]
    numeric = [column for column, kind in covariates.items() if kind == NUMBER] + outcomes
    numeric += times if timing.kind == NUMBER else []
    marks = {clue for of, clue in found.clues if covariates.get(of) != TEXT} & {".", ","}
    units = {c: reconcile.common_unit(found, c, notes) for c in (*outcomes, *covariates)}
    labels = {column: reconcile.common_value_labels(found, column) for column in covariates}
    return ColumnRules(
        read_options,
        found.text_ids,
        timing,
        outcomes,
        covariates,
        {column: read_options.decimal or _decimal(found, column, marks) for column in numeric},
        found.names,
        {column: unit for column, unit in units.items() if unit},
        settle_codes(found, source, notes) if read_options.is_events else None,
        any(part.shape.is_lookup for part in source.parts),
        notes,
        remarks,
        {column: each for column, each in labels.items() if each},
        frozenset(c for c in covariates if {(c, SINGLE), (c, DOUBLE)} <= found.clues.keys()),
        settled.date_orders,
        frozenset(settled.categories),
        _two_levels(found, outcomes, read_options),
    )


def _outcomes(found: Evidence, read_options: ReadOptions) -> list[str]:
    if read_options.is_events:
        return [roles.RESULT]
    if read_options.values:
        return [roles.OUTCOME + name for name in read_options.values]
    # A column with a few words among its numbers is kept, so that the words are reported.
    outcomes = [
        column
        for column, kinds in found.kinds.items()
        if column.startswith(roles.OUTCOME) and kinds[NUMBER] >= max(1, kinds[TEXT])
    ]
    if not outcomes:
        raise InputError("The source has no column of numbers to use as an outcome.")
    return outcomes


def _two_levels(
    found: Evidence, outcomes: list[str], read_options: ReadOptions
) -> dict[str, tuple[str, str]]:
    pairs = {}
    for column in () if read_options.is_events else outcomes:
        if column not in found.spellings or found.kinds[column][NUMBER]:
            continue
        words = found.spellings[column].words
        if pair := two_levels(words):
            pairs[column] = pair
        elif len(words) > 2 and read_options.text_values != "missing":
            raise InputError(
                f"Column {column.removeprefix(roles.OUTCOME)!r} has no numbers, but the levels "
                f"{listed(sorted(words))}. An outcome of text can have only two. Recode it as "
                f"numbers, or name those that are marks of missing with {flag('missing')}."
            )
    return pairs


def _decimal(found: Evidence, column: str, elsewhere: set[str]) -> str:
    """The column's own cells decide. For 1,234 alone, the other columns may."""
    for mark in ".,":
        if (column, mark) in found.clues:
            return mark
    for mark in ",.":
        # A mark that divides thousands changes a value a thousandfold, so it is never inferred.
        if (column, f"{mark}?") in found.clues:
            if elsewhere == {mark} or (mark == "." and not elsewhere and not found.semicolons):
                return mark
            raise InputError(
                f"{found.clues[column, f'{mark}?']}, where {mark!r} could mark decimals or "
                f"thousands. Name the decimal mark with {flag('decimal')}: '.' or ','."
            )
    return "."


def _blanked(found: Evidence) -> list[str]:
    """A warning for each reason that the readers had to make cells missing."""
    counts: dict[str, Counter[str]] = {}
    for (why, name, _), count in sorted(found.blanked.items()):
        counts.setdefault(why, Counter())[name] += count
    notes = []
    for why, by_name in counts.items():
        ranked = [f"{count:,} in {name!r}" for name, count in (+by_name).most_common()]
        more = f" and others in {len(ranked) - 5:,} more" if len(ranked) > 5 else ""
        notes += [f"{why}: {', '.join(ranked[:5])}{more}."] * bool(ranked)
    return notes
