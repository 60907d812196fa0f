"""Settle how every column is read, or say which option would settle it."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from xmed._cohort.covariates import (
    FEW,
    alike_levels,
    are_many_numbers,
    are_words_among_codes,
    is_named_as_code,
    is_named_as_measure,
    likely_marks,
    warning_of_alike_levels,
    warning_of_marks,
)
from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed, unknown_name
from xmed._io import chunks as roles
from xmed._io.cells import as_text, map_distinct, read_cell
from xmed._io.chunks import fold
from xmed._io.dates import DATE, DURATION, NUMBER
from xmed._io.formats.cf import OF_CELLS
from xmed._io.ingest.codes import Codes, settle_codes
from xmed._io.ingest.evidence import (
    BOOLEAN,
    DOUBLE,
    INTEGER,
    MEANS_UNKNOWN,
    PLAIN_NUMBER,
    SINGLE,
    STRAY,
    TEXT,
    TYPED_TEXT,
    Evidence,
    Spellings,
)
from xmed._io.ingest.time_rules import (
    Timing,
    check_covariate,
    check_ids,
    check_zones,
    common_unit,
    common_value_labels,
    date_order,
    settle_timing,
)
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
    check_ids(found)
    outcomes, settled = (
        _outcomes(found, read_options),
        settle_covariates(found, read_options, notes),
    )
    covariates = settled.kinds
    for column in (roles.WHEN, roles.EVENT):
        common_value_labels(found, column)
    timing = settle_timing(found, read_options, notes, remarks)
    times = [column for column in (roles.WHEN, roles.ORIGIN) if column in found.kinds]
    numeric = [column for column, kind in covariates.items() if kind == NUMBER] + outcomes
    numeric += times if timing.kind == NUMBER else []
    marks = {clue for of, clue in found.clues if covariates.get(of) != TEXT} & {".", ","}
    units = {c: common_unit(found, c, notes) for c in (*outcomes, *covariates)}
    labels = {column: common_value_labels(found, column) for column in covariates}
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


# --- Whether a covariate holds numbers, dates or levels, by the rules for outcomes and times.
#
# A doubtful column stays text, with a warning, since it may serve as a group or a cluster.
# Adjusting for it is what is refused.

_TEXT_IS_MISSING = "--text-values missing"
_MOST_DATES_IN_FACTOR = 50  # R makes a factor of any text, even of each subject's own date
_MAY_BE_A_LEVEL = re.compile(r"none|nil|missing|-+|[\u2013\u2014]")


@dataclass
class CovariateRules:
    kinds: dict[str, str] = field(default_factory=dict)
    date_orders: dict[str, str | None] = field(default_factory=dict)
    categories: set[str] = field(default_factory=set)  # though they hold numbers or dates


def settle_covariates(found: Evidence, options: ReadOptions, notes: list[str]) -> CovariateRules:
    columns = {c.partition(":")[2]: c for c in found.kinds if c.startswith(roles.COVARIATE)}
    asked = [name for name in options.covariates if OF_CELLS + name not in found.names]
    for name in asked:
        if name not in columns:
            raise unknown_column("covariate", name, found, options)
    rules = CovariateRules()
    for name in asked or columns:
        column = columns[name]
        try:
            rules.kinds[column] = _Column(found, column, options, notes).settle(rules)
        except InputError as error:
            if asked:
                raise
            notes.append(Note(f"Left out the covariate {name!r}.", place=str(error)))
    return rules


def unknown_column(
    kind: str, name: str, found: Evidence, options: ReadOptions, others: tuple[str, ...] = ()
) -> InputError:
    """An event table may have the name as a code, whose rows have times."""
    codes = sorted({code for code, _ in found.event_rows})
    if timed := [c for c in codes if fold(name) in (fold(c), fold(c.partition("//")[0]))]:
        return InputError(
            f"{name!r} is a code with a time, as in {listed(timed, 3)}, and so is no covariate. "
            f"Make one that is true for the subjects who have such a code, with "
            f"{flag('flags')}, as in --flag 'has_it={timed[0]}'."
        )
    taken = (options.subject, options.time, options.code, options.code_value, "")
    known = [each for each in dict.fromkeys((*others, *found.header)) if each not in taken]
    return unknown_name(kind, name, known)


@dataclass(frozen=True)
class _Column:
    found: Evidence
    column: str
    options: ReadOptions
    notes: list[str]

    @property
    def name(self) -> str:
        return self.column.partition(":")[2]

    @property
    def cells(self) -> Spellings:
        return self.found.spellings.get(self.column, Spellings())

    def settle(self, rules: CovariateRules) -> str:
        kinds = set(self.found.kinds[self.column])
        is_category = fold(self.name) in map(fold, self.options.categorical)
        is_category |= self.column in self.found.categories and TEXT not in kinds
        kind = None if is_category else self._as_dates(kinds, rules) or self._as_numbers(kinds)
        if kind is None:
            check_covariate(self.found, self.column)
            is_number = kinds and kinds <= {INTEGER, BOOLEAN, NUMBER}
            kind = kinds.pop() if len(kinds) == 1 else NUMBER if is_number or not kinds else TEXT
        else:
            common_unit(self.found, self.column, [])
            common_value_labels(self.found, self.column)
        if is_category or self._holds_levels(kind, kinds):
            rules.categories.add(self.column)
        elif kind == TEXT:
            self._note_alike_levels()
        elif kind in (INTEGER, NUMBER) and not is_named_as_code(self.name):
            self._note_marks()
        return kind

    def _holds_levels(self, kind: str, kinds: set[str]) -> bool:
        """Though the cells are numbers or dates: a factor's, or the dates of a few batches."""
        cells, is_factor = self.cells, self.column in self.found.categories
        if kind == DATE and kinds == {TEXT}:
            return len(cells.dates) <= (_MOST_DATES_IN_FACTOR if is_factor else FEW)
        return is_factor and kind == TEXT and not (cells.words or cells.bounds)

    @property
    def _may_be_codes(self) -> bool:
        """To store whole numbers as text is a usual way of saying that they are levels."""
        cells = self.cells
        is_text = (self.column, TYPED_TEXT) in self.found.clues
        are_whole = np.all(cells.numbers % 1 == 0) and not cells.bounds
        return bool(is_text and are_whole and not is_named_as_measure(self.name))

    def _as_dates(self, kinds: set[str], rules: CovariateRules) -> str | None:
        cells, found = self.cells, self.found
        if kinds == {INTEGER} and (self.column, PLAIN_NUMBER) not in found.clues:
            return None if is_named_as_code(self.name) else DATE  # all like 20240131
        strays = self._unreadable() + [f"{each:g}" for each in cells.numbers] + [*cells.bounds]
        if TEXT not in kinds or kinds & {BOOLEAN, DURATION} or len(cells.dates) <= 2 * len(strays):
            return None
        may_be_labels = len(cells.dates) <= FEW or is_named_as_code(self.name)
        if may_be_labels and kinds == {TEXT} and (self.column, "day") not in found.clues:
            return None  # such as the school year 2009-10, or subject 2001-03 of site 2001
        if strays and self.options.text_values != "missing":
            self._keep_as_text("dates", strays, f"{flag('missing')} or {_TEXT_IS_MISSING}")
            return None
        try:
            check_zones(found, [self.column], self.options)
            rules.date_orders[self.column] = date_order(
                found, self.column, self.options, self.notes
            )
        except InputError as error:
            said = f"{self.name!r} holds dates that could be read in two ways, and is kept as text."
            self.notes.append(Note(said, place=str(error)))
            return None
        if {(self.column, "no day"), (self.column, "day")} <= found.clues.keys():
            said = f"Dates in {self.name!r} that have no day were read as the first of the month."
            self.notes.append(said)
        return DATE

    def _as_numbers(self, kinds: set[str]) -> str | None:
        cells, options = self.cells, self.options
        if TEXT not in kinds or not kinds <= {TEXT, INTEGER, NUMBER} or not len(cells.numbers):
            return None
        if cells.has_codes or is_named_as_code(self.name):
            return None
        strays = [*self._unreadable(), *sorted(cells.dates)]
        if are_words_among_codes(self.name, [*strays, *cells.bounds]):
            return None
        # A few ages beside >89 are still ages, but 0, 1, 2 and 3+ are levels.
        is_capped = cells.bounds and options.bounds and cells.numbers[-1] > 12 and not strays
        if not (is_capped or are_many_numbers(len(cells.numbers), len(strays))):
            return self._few_numbers(strays)
        marks = {clue for column, clue in self.found.clues if column == self.column}
        if ",?" in marks and not (options.decimal or marks & {".", ","}):
            said = f"{self.name!r} has numbers such as 1,234, and is kept as text."
            self.notes.append(Note(said, f"Name the decimal mark with {flag('decimal')}."))
            return None
        if not cells.words and not cells.bounds and not cells.dates:
            return self._numbers_stored_as_text()
        if self._may_be_codes and options.text_values != "missing":
            self._keep_as_text("numbers", strays or sorted(cells.words), _TEXT_IS_MISSING)
        elif strays and options.text_values != "missing":
            self._keep_as_text("numbers", strays, f"{flag('missing')} or {_TEXT_IS_MISSING}")
        elif cells.bounds and options.bounds_choice == "error":
            self._keep_as_text("numbers", sorted(cells.bounds), flag("bounds"))
        else:
            return NUMBER
        return None

    def _few_numbers(self, strays: list[str]) -> str | None:
        """Such as stages or doses, among which "none", "4a" and "3+" are levels like the others."""
        cells = self.cells
        doubtful = sorted(
            {*strays, *(w for w in cells.words if _MAY_BE_A_LEVEL.fullmatch(fold(w)))}
        )
        if not cells.words or cells.bounds or len(cells.numbers) < 2:
            return None
        if not all(MEANS_UNKNOWN.fullmatch(fold(word)) for word in doubtful):
            return None
        if self._may_be_codes:
            said = f"{self.name!r} has {listed(sorted(cells.words), 3)} among its levels."
            self.notes.append(Note(said, f"Name any mark of missing with {flag('missing')}."))
            return None
        if not doubtful or self.options.text_values == "missing":
            return NUMBER
        self._keep_as_text("numbers", doubtful, f"{flag('missing')} or {_TEXT_IS_MISSING}")
        return None

    def _numbers_stored_as_text(self) -> str | None:
        if self.options.preset or self.column in self.found.categories or self._may_be_codes:
            return None  # adjusting for it is warned of
        if not is_named_as_measure(self.name):
            said = f"{self.name!r} is stored as text, and was read as numbers."
            self.notes.append(Note(said, f"If they name categories, give {self._as_category}."))
        return NUMBER

    def _unreadable(self) -> list[str]:
        """The words that an outcome would not take as marks of missing."""
        kept = self.options.not_missing
        return sorted(w for w in self.cells.words if w in kept or read_cell(w, ".")[2])

    @property
    def _as_category(self) -> str:
        return flag("categorical", self.name)

    def _keep_as_text(self, among: str, strays: list[str], remedy: str) -> None:
        shown = listed((each[:20] for each in strays), 3)
        cell = self.found.clues.get((self.column, STRAY))
        self.notes.append(
            Note(
                f"{self.name!r} has {shown} among its {among}, so it is kept as text.",
                f"To read it as {among}, give {remedy}. For a category, give {self._as_category}.",
                place=f"{cell}." if cell else "",
            )
        )

    def _note_alike_levels(self) -> None:
        if alike := alike_levels(self.cells.words):
            advice = f"Spell each level one way. If they do differ, give {self._as_category}."
            self.notes.append(Note(warning_of_alike_levels(self.name, alike), advice))

    def _note_marks(self) -> None:
        given = [read_cell(mark, decimal)[0] for mark in self.options.missing for decimal in ".,"]
        numbers = self.cells.numbers
        known = numbers[~np.isclose(numbers[:, None], given, rtol=1e-7, atol=0).any(axis=1)]
        if marks := likely_marks(known):
            self.notes.append(warning_of_marks(self.name, marks))


# --- An outcome that is written as one of two words, such as yes and no, is read as 1 and 0.

_ABSENCE = re.compile(
    r"(n|no|not|none|nil|never|neg|negative|absent|false|normal|low|alive)\b|(non|un)\w|-$"
)


def two_levels(words: frozenset[str]) -> tuple[str, str] | None:
    """The words for 0 and 1. One that says "no" is 0, or else the first in the alphabet."""
    levels = {fold(word): word for word in sorted(words, reverse=True)}
    for kept in (("none", "nil", "-"), ("none", "nil"), ()):  # marks of missing that may be levels
        own = [key for key in levels if key in kept or read_cell(key, ".")[2]]
        if any(key not in kept and MEANS_UNKNOWN.fullmatch(key) for key in own):
            return None  # "positive" and "not done" are no outcome
        if len(own) == 2:
            zero, one = sorted(own, key=lambda key: (not _ABSENCE.match(key), key))
            return levels[zero], levels[one]
    return None


def as_zeros_and_ones(cells: pa.Array, levels: tuple[str, str]) -> pa.Array:
    numbers = {fold(level): float(number) for number, level in enumerate(levels)}
    return map_distinct(as_text(cells), lambda cell: numbers.get(fold(cell)), pa.float64())
