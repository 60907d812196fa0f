"""What is not data in a sheet or text file: titles, blank rows, units, totals and errors."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed, unknown_name
from xmed._io.cells import matches, to_mask, trimmed
from xmed._io.chunks import Chunk, Wanted, find_name
from xmed._io.options import ReadOptions, flag

FIRST_COLUMN = "\0first"  # read even when unwanted, because a totals row is labelled there
HEADER_ROWS = 200
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_NO_ID = re.compile(r"-*|\(.*\)|\[.*\]|units?", re.IGNORECASE)
_QIIME_ID = re.compile(r"sample-id|#Sample ?ID|#OTU ?ID|feature-id", re.IGNORECASE)
_NUMBER = re.compile(r"[<>+-]?\.?\d")
# #DIV/0!, #NAME? and the rest, in any language, and LibreOffice's own Err:502.
_ERROR = r"^(#[¡¿]?\p{Lu}[\p{Lu}/0_. ]+[!?]|#N/[AD]|#NV|#GETTING_DATA|Err:5\d\d)$"
_ERRORS_BLANKED = "Error cells, such as #DIV/0!, were treated as missing"


def named_tables(names: list[str], source: str, named: str | None) -> list[str]:
    """The sheet or data frame that the user chose, or else all that the file has."""
    if named is None:
        return names
    position = find_name(named, names, source)
    if position is None:
        raise unknown_name("sheet", named, names)
    return [names[position]]


def choose_table(hits: dict[str, int], source: str, wanted: Wanted, tables: str) -> str:
    """The one with most of the wanted columns."""
    most = max(hits.values())
    best = [name for name, count in hits.items() if count == most]
    if len(best) > 1 and most >= len(wanted.required):
        raise InputError(
            f"The {tables} {listed(best)} of {source} could each be the data. Choose one with "
            f"{flag('sheet')}."
        )
    return best[0]


def find_header(rows: Sequence[Sequence[str]], wanted: Wanted) -> tuple[int, int, int]:
    """The likeliest header row: its position, its count of wanted names and the table's width."""
    widths = Counter(len(row) for row in rows if any(row))
    width = max(widths, key=lambda each: (widths[each], each), default=0)

    def merit(position: int) -> tuple[int, bool, int]:
        filled = sum(bool(cell.strip()) for cell in rows[position])
        return wanted.count_in(rows[position]), 2 * filled > width, -position

    best = max(range(len(rows)), key=merit)
    return best, merit(best)[0], width


def text_table(rows: Sequence[Sequence[str]], columns: dict[str, int]) -> pa.Table:
    return pa.table(
        {name: pa.array([row[at] for row in rows], pa.string()) for name, at in columns.items()}
    )


def without_titles_and_totals(chunks: Iterable[Chunk], subject: str | None) -> Iterator[Chunk]:
    """The chunks of one file, less blank rows, a first row of units and a last row of totals."""
    held = None
    for chunk in filter(len, _without_comments(map(_without_blank_rows, chunks))):
        if held is None:
            chunk = _without_units(chunk, subject)
        else:
            yield replace(held, table=held.table.drop_columns(FIRST_COLUMN))
        held = chunk
    if held is not None:
        held = _without_totals(held, subject)
        yield replace(held, table=held.table.drop_columns(FIRST_COLUMN))


def without_error_cells(chunk: Chunk, read_options: ReadOptions) -> Chunk:
    """A chunk of text in which a spreadsheet's failed formulas are blank, and counted."""
    columns = {name: chunk[name] for name in chunk.table.column_names}
    blanked = {}
    for name, cells in columns.items():
        if pc.any(pc.or_(pc.starts_with(cells, "#"), pc.starts_with(cells, "Err:"))).as_py():
            kept = pc.is_in(cells, pa.array(read_options.not_missing, pa.string()))
            errors = matches(cells, _ERROR) & ~to_mask(kept)
            columns[name] = pc.if_else(errors, "", cells)
            blanked[_ERRORS_BLANKED, name, chunk.where(0)] = int(errors.sum())
    return replace(chunk.with_columns(columns), blanked=blanked) if blanked else chunk


def _without_blank_rows(chunk: Chunk) -> Chunk:
    columns = {name: trimmed(chunk[name]) for name in chunk.table.column_names}
    filled = np.zeros(len(chunk), bool)
    for cells in columns.values():
        filled |= to_mask(pc.not_equal(cells, ""))
    return chunk.with_columns(columns).keep(filled)


def _without_comments(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Only in QIIME's metadata, since elsewhere "#12" may be an id."""
    is_qiime = False
    for chunk in chunks:
        first = chunk[FIRST_COLUMN]
        is_qiime |= any(map(_QIIME_ID.fullmatch, chunk.header[:1]))
        is_qiime |= bool(matches(first, "^#q2:").any())
        comments = matches(first, "^#") & is_qiime
        notes = ["Left out the rows that start with #, as QIIME does."] * bool(
            (comments & ~matches(first, "^#q2:")).any()
        )
        yield replace(chunk.keep(~comments), notes=[*chunk.notes, *notes])


def _without_units(chunk: Chunk, subject: str | None) -> Chunk:
    if subject is None or subject not in chunk or not _NO_ID.fullmatch(chunk[subject][0].as_py()):
        return chunk
    if any(_NUMBER.match(cells[0].as_py()) for cells in chunk.table.columns):
        return chunk
    return _left_out(chunk, 0, "units")


def _without_totals(chunk: Chunk, subject: str | None) -> Chunk:
    for name in (FIRST_COLUMN, subject):
        if name is not None and name in chunk and len(chunk):
            label = chunk[name][-1]
            if _TOTAL.fullmatch(label.as_py()) and pc.equal(chunk[name], label).true_count == 1:
                return _left_out(chunk, len(chunk) - 1, "totals")
    return chunk


def _left_out(chunk: Chunk, position: int, what: str) -> Chunk:
    note = Note(f"Left out a row of {what}.", place=f"It is {chunk.where(position)}.")
    return replace(chunk.keep(np.arange(len(chunk)) != position), notes=[*chunk.notes, note])
