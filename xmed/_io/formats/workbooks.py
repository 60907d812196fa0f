"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from xmed._core.errors import InputError, listed
from xmed._io.cells.dates import INSTANT
from xmed._io.cells.labels import number_label, without_missing
from xmed._io.cells.typed import mixed_as_text, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, import_extra
from xmed._io.formats.header import (
    FIRST_COLUMN,
    HEADER_ROWS,
    choose_table,
    find_header,
    named_tables,
    without_error_cells,
    without_titles_and_totals,
)
from xmed._io.formats.workbook_errors import restore_xls_errors, with_errors_as_text
from xmed._io.options import ReadOptions

OLE_START = b"\xd0\xcf\x11\xe0"
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_DAY_ZERO_ON_MACS = datetime.datetime(1904, 1, 1)  # in the 1904 date system

Rows = list[list[Any]]


def read_workbook(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    sheets = _read_sheets(file.read(), source, read_options)
    heads = {name: [_texts(row) for row in rows[:HEADER_ROWS]] for name, rows in sheets.items()}
    found = {name: find_header(head, wanted) for name, head in heads.items() if head}
    if not found:
        raise InputError(f"{source} is empty.")
    name = choose_table({name: each[1] for name, each in found.items()}, source, wanted, "sheets")
    others = [each for each in found if each != name]
    remarks = [f"Not read from {source}: the sheets {listed(others, 20)}."] * bool(others)
    at, rows, source = found[name][0], sheets[name], f"sheet {name!r} of {source}"
    header = heads[name][at]
    columns = {**wanted.match(header, source), FIRST_COLUMN: 0}
    # Text shows which rows and cells are data. Those of one type are then taken as they are.
    text = {
        name: mixed_as_text(row[own] for row in rows[at + 1 :]) for name, own in columns.items()
    }
    whole = Chunk(
        pa.table(text), np.arange(at + 1, len(rows)) + 1, source, typed=False, header=header
    )
    for chunk in without_titles_and_totals([whole], read_options.subject):
        chunk = without_error_cells(chunk, read_options)
        chunk = replace(chunk, remarks=[*chunk.remarks, *remarks])
        kept = [rows[number - 1] for number in chunk.rows]
        yield chunk.with_columns(
            {
                name: _typed([row[columns[name]] for row in kept], chunk[name], read_options)
                for name in chunk.table.column_names
            }
        )


def _read_sheets(content: bytes, source: str, read_options: ReadOptions) -> dict[str, Rows]:
    calamine = import_extra("python_calamine", "excel", "workbooks")
    if not content:
        return {}
    try:
        shown = with_errors_as_text(content) if content.startswith(b"PK") else content
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(shown))
        names = named_tables(book.sheet_names, source, read_options.sheet)
        sheets = {name: book.get_sheet_by_name(name) for name in names}
    except calamine.CalamineError as error:
        raise InputError(
            f"Cannot read {source}, a binary file, as a workbook: {error}. If it is a zip of "
            "tables, unpack it."
        ) from None
    cells = {name: sheet.to_python(skip_empty_area=False) for name, sheet in sheets.items()}
    if content.startswith(OLE_START):
        restore_xls_errors(content, cells)
    for name, rows in cells.items():
        left = (sheets[name].start or (0, 0))[1]
        for number, row in enumerate(rows, 1):
            row[:] = [""] * (len(row) - left) if number in read_options.skip_rows else row[left:]
    return cells


def _texts(row: Sequence[Any]) -> list[str]:
    """A row as a header would be read."""
    return [str(_heading(cell)) for cell in row]


def _heading(cell: Any) -> Any:
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} seconds"
    if not isinstance(cell, float):
        return cell
    text = str(number_label(cell))
    return text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text))  # not thousands


def _typed(cells: list[Any], text: pa.Array, read_options: ReadOptions) -> pa.Array:
    """A column in its own type, or its text if it has several."""
    if all(type(cell) is str for cell in cells):
        return text
    blanks = without_missing(text, read_options, typed=False).is_null().to_pylist()
    cells = [
        None if blank and isinstance(cell, str) else cell
        for cell, blank in zip(cells, blanks, strict=True)
    ]
    kinds = {type(cell) for cell in cells if cell is not None}
    if kinds <= {int, float}:
        return whole_as_integers(np.array(cells, np.float64))
    if kinds <= {datetime.date, datetime.datetime, datetime.time, datetime.timedelta}:
        times = [None if cell is None else _time(cell) for cell in cells]
        kinds = {type(cell) for cell in times if cell is not None}
        if kinds == {datetime.datetime}:
            return pa.array(times, INSTANT)
        # A clock format shows 26:15 as 02:15 on the first day of 1900.
        times = [_since_day_zero(t) if type(t) is datetime.datetime else t for t in times]
        if all(cell.days < 60 for cell in times if cell is not None):
            return pa.array(times, pa.duration("us"))
    return text


def _since_day_zero(cell: datetime.datetime) -> datetime.timedelta:
    return cell - (_DAY_ZERO if cell < _DAY_ZERO_ON_MACS else _DAY_ZERO_ON_MACS)


def _time(cell: Any) -> Any:
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(_DAY_ZERO, cell) - _DAY_ZERO
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    return cell
