"""Excel and OpenDocument workbooks."""

import datetime
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from xmed._errors import InputError, listed, unknown_name
from xmed._io.chunks import Chunk, Wanted, find_name, import_extra
from xmed._io.formats.header import (
    FIRST_COLUMN,
    HEADER_ROWS,
    find_header,
    text_table,
    without_titles_and_totals,
)
from xmed._io.options import ReadOptions, flag


def read_workbook(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    """One sheet, as text: a column of a sheet may mix numbers, dates and words."""
    calamine = import_extra("python_calamine", "excel", "workbooks")
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = _sheet_names(book.sheet_names, source, read_options.sheet)
        sheets = {name: _cells(book.get_sheet_by_name(name), read_options) for name in names}
    except calamine.CalamineError as error:
        raise InputError(f"Cannot read {source} as a workbook: {error}") from None
    name, at = _choose_sheet(sheets, source, wanted)
    source, header, rows = f"sheet {name!r} of {source}", sheets[name][at], sheets[name][at + 1 :]
    table = text_table(rows, {**wanted.match(header, source), FIRST_COLUMN: 0})
    numbers = np.arange(len(rows)) + at + 2
    chunk = Chunk(table, numbers, source, typed=False, header=header)
    yield from without_titles_and_totals([chunk], read_options.subject)


def _sheet_names(names: list[str], source: str, named: str | None) -> list[str]:
    if named is None:
        return names
    position = find_name(named, names, source)
    if position is None:
        raise unknown_name("sheet", named, names)
    return [names[position]]


def _choose_sheet(sheets: dict[str, Any], source: str, wanted: Wanted) -> tuple[str, int]:
    """The sheet with most of the wanted columns, and the position of its header."""
    found = {name: find_header(rows[:HEADER_ROWS], wanted) for name, rows in sheets.items() if rows}
    if not found:
        raise InputError(f"{source} is empty.")
    most = max(hits for _, hits, _ in found.values())
    best = [name for name, (_, hits, _) in found.items() if hits == most]
    if len(best) > 1 and most >= len(wanted.required):
        raise InputError(
            f"The sheets {listed(best)} of {source} could each be the data. Choose one with "
            f"{flag('sheet')}."
        )
    return best[0], found[best[0]][0]


def _cells(sheet: Any, read_options: ReadOptions) -> list[list[str]]:
    rows = sheet.to_python(skip_empty_area=False)
    left = sheet.start[1] if sheet.start else 0
    return [
        [
            "" if number in read_options.skip_rows else _text(cell, read_options.decimal)
            for cell in row[left:]
        ]
        for number, row in enumerate(rows, 1)
    ]


def _text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal or ".")
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} seconds"
    return str(cell)
