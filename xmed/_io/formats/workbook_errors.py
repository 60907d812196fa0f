"""A workbook's error cells, such as #DIV/0!, which calamine would give as empty ones."""

import io
import re
import zipfile
from typing import Any

from xmed._core.errors import warn
from xmed._io.chunks import import_extra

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
