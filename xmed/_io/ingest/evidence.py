"""What the chunks of a source show, so that all of them can then be read by one rule."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io import dates
from xmed._io.cells import (
    NUMBER_LIKE,
    SHORTENED,
    as_integers,
    as_text,
    decimal_clues,
    is_numeric,
    is_text,
    matches,
    plus_as_bound,
    present,
    read_cell,
    read_numbers,
    to_mask,
)
from xmed._io.chunks import Chunk

INTEGER, BOOLEAN, TEXT = "integer", "boolean", "text"
TYPED, PADDED = "typed number", "padded number"  # 7 as a number, and "007" or "7.0" as text
SINGLE, DOUBLE = "single precision", "double precision"
PLAIN_NUMBER, STRAY = "plain number", "stray text"  # not like 20240131; neither number nor date
TYPED_TEXT = "typed text"  # in a source that could have stored numbers as numbers
ValueLabels = tuple[tuple[str, str], ...]
_MOST_VISIT_LABELS = 10_000
_PADDED = r"^(0\d+|-?\d+\.\d*0)$"
_NOT_A_QUANTITY = r"^[<>=\x{2264}\x{2265}]|^[+-]?0\d|^-?\d{16,}$"


@dataclass
class Evidence:
    rows: int = 0
    text_ids: bool = False
    semicolons: bool = False
    kinds: dict[str, Counter[str]] = field(default_factory=dict)
    # For a column and a clue, a message that points to one cell with it.
    clues: dict[tuple[str, str], str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    # For each column, a source that has each of its units ("" for none) and each set of labels.
    units: dict[str, dict[str, str]] = field(default_factory=dict)
    value_labels: dict[str, dict[ValueLabels, str]] = field(default_factory=dict)
    # For a column and TYPED or PADDED, the least and greatest number that is written so.
    spans: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    spellings: dict[str, Spellings] = field(default_factory=dict)  # by column
    categories: set[str] = field(default_factory=set)  # columns of such a type in the source
    numbered: dict[str, bool] = field(default_factory=dict)  # by source: are its ids positions?
    visit_labels: set[str] = field(default_factory=set)
    dates_without_day: int = 0
    blanked: dict[tuple[str, str, str], int] = field(default_factory=dict)
    remarks: dict[str, None] = field(default_factory=dict)
    header: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    # Both by code and unit.
    event_rows: Counter[tuple[str, str]] = field(default_factory=Counter)
    event_numbers: Counter[tuple[str, str]] = field(default_factory=Counter)
    unit_texts: dict[str, str] = field(default_factory=dict)

    def absorb(self, later: Evidence) -> None:
        self.rows += later.rows
        self.text_ids |= later.text_ids
        self.semicolons |= later.semicolons
        for column, kinds in later.kinds.items():
            self.kinds.setdefault(column, Counter()).update(kinds)
        self.clues = later.clues | self.clues
        self.names = later.names | self.names
        for column, units in later.units.items():
            self.units[column] = units | self.units.get(column, {})
        for column, labels in later.value_labels.items():
            self.value_labels[column] = labels | self.value_labels.get(column, {})
        for key, (low, high) in later.spans.items():
            known = self.spans.get(key, (low, high))
            self.spans[key] = min(low, known[0]), max(high, known[1])
        for column, spellings in later.spellings.items():
            self.spellings[column] = self.spellings.get(column, Spellings()) + spellings
        self.categories |= later.categories
        self.numbered |= later.numbered
        self.visit_labels |= later.visit_labels
        if len(self.visit_labels) > _MOST_VISIT_LABELS:
            self.visit_labels = set(sorted(self.visit_labels)[:_MOST_VISIT_LABELS])
        self.dates_without_day += later.dates_without_day
        self.blanked |= later.blanked
        self.remarks |= later.remarks
        self.header |= later.header
        self.notes |= later.notes
        self.event_rows.update(later.event_rows)
        self.event_numbers.update(later.event_numbers)
        for unit, text in later.unit_texts.items():
            self.unit_texts[unit] = min(text, self.unit_texts.get(unit, text))


def gather_evidence(chunk: Chunk) -> Evidence:
    found = Evidence(
        rows=len(chunk) if roles.WHEN in chunk else 0,
        semicolons=chunk.semicolons,
        names=chunk.names,
        blanked=chunk.blanked,
        remarks=dict.fromkeys(chunk.remarks),
        header=dict.fromkeys(name.strip() for name in chunk.header),
        notes=dict.fromkeys(chunk.notes),
    )
    if not len(chunk):
        return found
    _check_ids(chunk)
    found.text_ids = as_integers(chunk[roles.ID]) is None
    if not chunk.lookup:
        found.numbered[chunk.source] = chunk.numbered
    for column in chunk.table.column_names:
        cells = chunk[column]
        clues: dict[str, int] = {}
        if labels := chunk.value_labels.get(chunk.names.get(column, "")):
            found.value_labels[column] = {tuple(labels.items()): chunk.source}
        if column in (roles.WHEN, roles.ORIGIN):
            kinds, clues = _time_evidence(cells, found if column == roles.WHEN else Evidence())
        elif column.startswith(roles.OUTCOME):
            kinds = _outcome_kinds(cells)
            if is_text(cells) and not kinds[dates.NUMBER]:
                found.spellings[column] = Spellings.of(cells)
        elif column.startswith(roles.COVARIATE):
            kinds = Counter(_covariate_kinds(cells, chunk.typed))
            clues = dict.fromkeys(kinds, int(present(cells).argmax()))
            if dates.NUMBER in kinds:
                clues[SINGLE if pa.types.is_float32(cells.type) else DOUBLE] = clues[dates.NUMBER]
            _note_span(chunk, column, found)
            clues |= _note_spellings(chunk, column, found)
        else:
            if column == roles.ID and (found.text_ids or is_numeric(cells)):
                _note_span(chunk, column, found)
            continue
        if kinds.total():
            found.units[column] = {chunk.unit_of(column): chunk.source}
        if is_text(cells) and kinds[dates.NUMBER]:
            clues |= decimal_clues(cells)
        found.kinds[column] = kinds
        found.clues |= {(column, clue): chunk.describe(column, at) for clue, at in clues.items()}
    if roles.EVENT in chunk:
        _count_events(chunk, found)
    return found


def _check_ids(chunk: Chunk) -> None:
    ids, name = chunk[roles.ID], chunk.names.get(roles.ID)
    known = present(ids)
    if not known.all():
        raise InputError(
            f"Column {name!r} has no subject id in {chunk.where(int(known.argmin()))}. "
            + _fill_or_leave_out(name)
        )
    if pa.types.is_floating(ids.type):
        numbers = ids.to_numpy()
        rounded = np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
    else:
        rounded = matches(ids, SHORTENED) if is_text(ids) else ~known
    if rounded.any():
        raise InputError(
            f"{chunk.describe(roles.ID, int(rounded.argmax()))}. Ids this long lose digits as "
            "floating-point numbers, which merges subjects. Export them as text."
        )


def _fill_or_leave_out(name: str | None) -> str:
    return f"Fill it in, or leave out all such rows with --where '{name} is not blank' (where=)."


def _note_span(chunk: Chunk, column: str, found: Evidence) -> None:
    cells = chunk[column]
    if is_text(cells):
        kind, mask = PADDED, matches(cells, _PADDED)
    else:
        kind, mask = TYPED, present(cells) & is_numeric(cells)
    if mask.any():
        span = pc.min_max(cells.filter(mask).cast(pa.float64(), safe=False)).as_py()
        found.spans[column, kind] = span["min"], span["max"]
        found.clues[column, kind] = chunk.describe(column, int(mask.argmax()))


def _note_spellings(chunk: Chunk, column: str, found: Evidence) -> dict[str, int]:
    """Also gives the clues that reading a covariate as numbers or as dates would need."""
    cells = chunk[column]
    found.spellings[column] = seen = Spellings.of(cells)
    if chunk.names.get(column) in chunk.categories:
        found.categories.add(column)
    clues = dates.date_clues(cells) if seen.dates else {}
    if len(seen.numbers) and not dates.are_compact_dates(cells):
        clues[PLAIN_NUMBER] = int(present(cells).argmax())
    if len(seen.numbers) and is_text(cells) and chunk.typed:
        clues[TYPED_TEXT] = int(present(cells).argmax())
    if is_text(cells) and (seen.words or seen.bounds):
        strays = pa.array([*seen.words, *seen.bounds], pa.string())
        clues[STRAY] = int(to_mask(pc.is_in(cells, strays)).argmax())
        clues |= decimal_clues(cells) if len(seen.numbers) else {}
    elif is_text(cells) and chunk.typed and not seen.dates:
        clues |= decimal_clues(cells)
    return clues


def _time_evidence(cells: pa.Array, found: Evidence) -> tuple[Counter[str], dict[str, int]]:
    kinds = dates.count_kinds(cells)
    if kinds[dates.DATE]:
        clues = dates.date_clues(cells)
        if "no day" in clues:
            found.dates_without_day = int(matches(cells, dates.NO_DAY).sum())
        return kinds, clues
    if is_text(cells):
        labels = cells.filter(matches(cells, r"^[^:]*[A-Za-z][^:]*$|^-?\d+:\d\d$")).unique()
        found.visit_labels = set(labels.sort()[:_MOST_VISIT_LABELS].to_pylist())
    if kinds[dates.NUMBER]:
        compact = dates.are_compact_dates(cells)
        return kinds, {"unzoned" if compact else PLAIN_NUMBER: int(present(cells).argmax())}
    return kinds, {}


def _outcome_kinds(cells: pa.Array) -> Counter[str]:
    if not is_text(cells):
        return Counter({dates.NUMBER if is_numeric(cells) else TEXT: int(present(cells).sum())})
    if matches(cells, r"^-?\d+(\.\d+)?$").sum() == len(cells) - cells.null_count:  # most do
        return Counter({dates.NUMBER: len(cells) - cells.null_count})
    numbers = matches(cells, NUMBER_LIKE) & ~matches(cells, r"^\d\d?\.\d\d?\.\d{4}$")
    words = dates.is_written(cells.filter(~numbers))
    return Counter({dates.NUMBER: int(numbers.sum()), TEXT: int(words.sum())})


def _covariate_kinds(cells: pa.Array, typed: bool) -> list[str]:
    if cells.null_count == len(cells):
        return []
    if is_text(cells):
        return [TEXT if typed else _kind_of_text(cells.unique().drop_null())]
    tests = {
        INTEGER: pa.types.is_integer,
        BOOLEAN: pa.types.is_boolean,
        dates.NUMBER: pa.types.is_floating,
        dates.DURATION: pa.types.is_duration,
    }
    return [next((kind for kind, test in tests.items() if test(cells.type)), dates.DATE)]


def _kind_of_text(levels: pa.Array) -> str:
    if not matches(levels, NUMBER_LIKE).all() or matches(levels, _NOT_A_QUANTITY).any():
        return TEXT
    if matches(levels, r"^-?\d+$").all():
        return INTEGER
    for level in levels.filter(~matches(levels, r"^-?\d+[.,]?\d*$")).to_pylist():
        if read_cell(level, ".")[2] and read_cell(level, ",")[2]:
            return TEXT
    return dates.NUMBER


def event_labels(chunk: Chunk) -> tuple[pa.Array, pa.Array]:
    """Each row's code and unit, as text with no nulls."""
    return chunk.text(roles.EVENT).fill_null(""), chunk.text(roles.UNIT).fill_null("")


def _count_events(chunk: Chunk, found: Evidence) -> None:
    code, unit = event_labels(chunk)
    if (blank := pc.index(code, "").as_py()) >= 0:
        name = chunk.names[roles.EVENT]
        raise InputError(
            f"Column {name!r} has no code in {chunk.where(blank)}. {_fill_or_leave_out(name)}"
        )
    result = chunk[roles.RESULT]
    numeric = matches(result, r"\p{Nd}") if is_text(result) else present(result)
    text = chunk.text(roles.UNIT_TEXT)
    groups = pa.table({"code": code, "unit": unit, "numeric": numeric, "text": text}).group_by(
        ["code", "unit"], use_threads=False
    )
    counts = groups.aggregate([("numeric", "count"), ("numeric", "sum"), ("text", "min")])
    for row in counts.to_pylist():
        found.event_rows[row["code"], row["unit"]] = row["numeric_count"]
        found.event_numbers[row["code"], row["unit"]] = row["numeric_sum"]
        if text := row["text_min"]:
            found.unit_texts[row["unit"]] = min(text, found.unit_texts.get(row["unit"], text))


# --- The distinct cells of a covariate, by kind: enough to tell an amount from a category.

MEANS_UNKNOWN = re.compile(
    r"missing|-+|[\u2013\u2014]|unk(nown)?|n/?[dk]|refused|declined|don'?t know|pending|"
    r"not (known|done|recorded|available|stated|reported)"
)
_MOST_WORDS = 2_000
_MOST_AT_EACH_END = 100
_CODE = r"^[+-]?0\d|^-?\d{16,}$"  # zeros in front, or more digits than a float keeps


@dataclass(frozen=True)
class Spellings:
    """Each set keeps its first members in sorted order, so the order of the rows cannot matter."""

    numbers: np.ndarray = field(default_factory=lambda: np.empty(0))  # the least and the greatest
    bounds: frozenset[str] = frozenset()
    dates: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()
    has_codes: bool = False

    @classmethod
    def of(cls, cells: pa.Array) -> Spellings:
        if is_numeric(cells):
            return cls(ends(read_numbers(cells, ".").values))
        levels = cells.unique().drop_null()
        if not is_text(cells):
            return cls(dates=_first(as_text(levels)) if dates.is_date(cells) else frozenset())
        is_date = dates.are_dates(levels)
        written = plus_as_bound(levels)
        is_number = matches(written, NUMBER_LIKE) & ~is_date
        numbers = written.filter(is_number)
        read = read_numbers(numbers, "," if "," in decimal_clues(numbers) else ".")
        is_bound = np.zeros(len(levels), bool)
        is_bound[is_number] = read.sides != 0
        is_number[is_number] = ~read.unreadable
        return cls(
            ends(read.values[read.sides == 0]),
            _first(levels.filter(is_bound)),
            _first(levels.filter(is_date)),
            _first(levels.filter(~is_date & ~is_number)),
            bool(matches(levels.filter(is_number), _CODE).any()),
        )

    def __add__(self, other: Spellings) -> Spellings:
        pairs = ((self.bounds, other.bounds), (self.dates, other.dates), (self.words, other.words))
        bounds, days, words = (frozenset(sorted(a | b)[:_MOST_WORDS]) for a, b in pairs)
        numbers = ends(np.concatenate([self.numbers, other.numbers]))
        return Spellings(numbers, bounds, days, words, self.has_codes or other.has_codes)


def ends(numbers: np.ndarray) -> np.ndarray:
    """The least and the greatest of the distinct numbers, in order."""
    distinct = np.sort(pa.array(numbers[np.isfinite(numbers)]).unique().to_numpy())
    return np.union1d(distinct[:_MOST_AT_EACH_END], distinct[-_MOST_AT_EACH_END:])


def _first(levels: pa.Array) -> frozenset[str]:
    if len(levels) > _MOST_WORDS:
        levels = levels.take(pc.bottom_k_unstable(levels, _MOST_WORDS))
    return frozenset(levels.to_pylist())
