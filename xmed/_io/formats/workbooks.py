"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from xmed._core.errors import InputError, listed, warn
from xmed._io.cells import mixed_as_text, number_label, whole_as_integers, without_missing
from xmed._io.chunks import Chunk, Wanted, import_extra
from xmed._io.dates import INSTANT
from xmed._io.formats.header import (
    FIRST_COLUMN,
    HEADER_ROWS,
    choose_table,
    find_header,
    named_tables,
    without_error_cells,
    without_titles_and_totals,
)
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


# --- A workbook's error cells, such as #DIV/0!, which calamine would give as empty ones.

_SHEET_PARTS = re.compile(r"xl/worksheets/[^/]+\.(xml|bin)|content\.xml")
_EXCEL_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*\bt=["'])e(?=["'])""")
_ODS_ERROR = re.compile(rb'<table:table-cell\s[^<>]*calcext:value-type="error"[^<>]*>')
_ODS_VALUE = re.compile(rb'\soffice:(?:[a-z]+-)?value(?:-type)?="[^"]*"')
_BINARY_ERRORS, _BINARY_TEXT = (3, 11), 6  # types of record in an .xlsb sheet
_ERROR_TEXTS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}


def with_errors_as_text(content: bytes) -> bytes:
    """A zipped workbook, or a copy of it in which the error cells are text cells."""
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        retyped = {}
        for name in filter(_SHEET_PARTS.fullmatch, book.namelist()):
            part = book.read(name)
            if name.endswith(".bin"):
                retyped[name] = _retyped_records(part)
            elif any(mark in part for mark in (b't="e"', b"t='e'", b'value-type="error"')):
                retyped[name] = _ODS_ERROR.sub(_ods_text_cell, _EXCEL_ERROR.sub(rb"\1str", part))
        if not retyped:
            return content
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                copy.writestr(name, retyped.get(name) or book.read(name))
    return buffer.getvalue()


def _ods_text_cell(tag: re.Match[bytes]) -> bytes:
    """Only that it is an error matters later, and not which."""
    as_text = b'office:value-type="string" office:string-value="#VALUE!"'
    return _ODS_VALUE.sub(b"", tag[0]).replace(b'calcext:value-type="error"', as_text)


def _retyped_records(sheet: bytes) -> bytes:
    """Each record is its type, its size and its content. A cell's has its value from byte 8."""
    pieces, copied, at = [], 0, 0
    while at < len(sheet):
        kind, start = _varint(sheet, at)
        size, start = _varint(sheet, start)
        if kind in _BINARY_ERRORS and start + 8 < len(sheet):
            text = _ERROR_TEXTS.get(sheet[start + 8], "#N/A")
            value = len(text).to_bytes(4, "little") + text.encode("utf-16-le")
            head = bytes([_BINARY_TEXT, 8 + len(value)])
            pieces += [sheet[copied:at], head, sheet[start : start + 8], value]
            copied = start + size
        at = start + size
    return b"".join([*pieces, sheet[copied:]])


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A number of seven bits a byte, and where it ends."""
    number = 0
    for place, byte in enumerate(data[at : at + 4]):
        number |= (byte & 127) << 7 * place
        if byte < 128:
            return number, at + place + 1
    return 0, len(data)  # damage, which calamine will report


def restore_xls_errors(content: bytes, sheets: dict[str, list[list[Any]]]) -> None:
    xlrd = import_extra("xlrd", "excel", ".xls workbooks")
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    except Exception:  # xlrd is stricter than calamine, and the cells are missing either way
        warn("The error cells of an .xls file, if it has any, could not be counted.")
        return
    for sheet in book.sheets():
        for number, row in enumerate(sheets.get(sheet.name, [])[: sheet.nrows]):
            for at, kind in enumerate(sheet.row_types(number)[: len(row)]):
                if kind == xlrd.XL_CELL_ERROR:
                    row[at] = _ERROR_TEXTS.get(sheet.cell_value(number, at), "#N/A")
