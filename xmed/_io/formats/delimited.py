"""CSV and its relatives, streamed in blocks of lines."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from xmed._errors import InputError
from xmed._io.chunks import Chunk, Wanted
from xmed._io.formats.header import (
    FIRST_COLUMN,
    HEADER_ROWS,
    find_header,
    text_table,
    without_titles_and_totals,
)
from xmed._io.options import ReadOptions, flag

_SEPARATORS = ",;\t| "
_BLOCK_CHARACTERS = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that are not UTF-8 arrive as lone surrogates. Distinct bytes must stay distinct.
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_STRAY = re.compile("[\udc80-\udcff]")


class _Lines:
    """The decoded lines of a file, counted. A skipped line comes out blank."""

    def __init__(self, file: IO[bytes], source: str, read_options: ReadOptions) -> None:
        self.source = source
        self.encoding = _encoding(file.read(4), read_options.encoding)
        file.seek(0)
        guessed = self.encoding.startswith("utf-8") and read_options.encoding is None
        self.text = io.TextIOWrapper(file, self.encoding, "surrogateescape" if guessed else None)
        self.skip = read_options.skip_rows
        self.count = 0
        self.notes: list[str] = []

    def block(self, characters: int) -> str:
        try:
            block = self.text.read(characters) + self.text.readline()
        except UnicodeError as error:
            raise InputError(
                f"{self.source} is not {self.encoding} text ({error}). Name its encoding with "
                f"{flag('encoding')}."
            ) from None
        block += "\n" if block and not block.endswith("\n") else ""
        first, self.count = self.count + 1, self.count + block.count("\n")
        if any(first <= number <= self.count for number in self.skip):
            numbered = enumerate(block.split("\n"), first)
            block = "\n".join("" if number in self.skip else line for number, line in numbered)
        stray = None if block.isascii() else _STRAY.search(block)
        if stray and not self.notes:
            line = first + block.count("\n", 0, stray.start())
            self.notes.append(
                f"Line {line} of {self.source} is not UTF-8, so its encoding was taken to be "
                f"cp1252. If names look wrong, give the right one with {flag('encoding')}."
            )
        return block.translate(_AS_WINDOWS) if stray else block

    def __iter__(self) -> Iterator[str]:
        return iter(lambda: self.block(0), "")


def _encoding(start: bytes, named: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if named is None and len(start) == 4 and start.count(0) == 2:
        return "utf-16-le" if start[0] else "utf-16-be"
    return named or "utf-8"


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    columns: dict[str, int]


def read_delimited(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    lines = _Lines(file, source, read_options)
    with lines.text:
        yield from without_titles_and_totals(
            _read(lines, wanted, read_options, block_size), read_options.subject
        )


def _read(
    lines: _Lines, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    source = lines.source
    head = list(itertools.islice(lines, HEADER_ROWS))
    if not "".join(head).strip():
        raise InputError(f"{source} is empty.")
    if _BINARY.search(head[0].replace(read_options.separator or ",", "")):
        raise InputError(f"{source} is not a text table, or in a format that xmed reads.")
    separator, header, used = _find_layout(head, wanted, read_options.separator)
    layout = _Layout(separator, header, {**wanted.match(header, source), FIRST_COLUMN: 0})
    size = block_size * len(head[-1]) if block_size else _BLOCK_CHARACTERS
    return _chunks("".join(head[used:]), used + 1, lines, layout, size)


def _find_layout(head: list[str], wanted: Wanted, named: str | None) -> tuple[str, list[str], int]:
    """The separator, the header and the number of lines up to the header's end."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0])
    head = ["\n", *head[1:]] if declared else head
    candidates = []
    for separator in named or (declared[1] if declared else _SEPARATORS):
        reader = _reader(head, separator)
        try:
            rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
        except csv.Error:
            rows, ends = tuple(next(_reader([line[:9999]], separator)) for line in head), ()
        at, hits, width = find_header(rows, wanted)
        merit = (hits, width > 1 and len(rows[at]) > 1, separator != " ", len(rows[at]) == width)
        candidates.append((merit, separator, rows[at], ends[at] if ends else at + 1))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _chunks(start: str, first: int, lines: _Lines, layout: _Layout, size: int) -> Iterator[Chunk]:
    block = start + lines.block(max(0, size - len(start)))
    while block:
        rows: range | np.ndarray = range(first, lines.count + 1)
        table = _parse_regular(block, len(rows), layout)
        if table is None:
            table, rows = _parse_irregular(block, first, lines, layout)
        chunk = Chunk(table, rows, lines.source, "line", typed=False, header=layout.header)
        yield replace(chunk, notes=lines.notes, semicolons=layout.separator == ";")
        first = lines.count + 1
        block = lines.block(size)


def _parse_regular(block: str, count: int, layout: _Layout) -> pa.Table | None:
    """Arrow's fast parser, for a block in which every line is one full row."""
    last_line = block[block.rfind("\n", 0, -1) + 1 :]
    if layout.separator == " " or last_line.count('"') % 2:
        return None
    if f'{layout.separator} "' in block:
        return None
    names = [str(position) for position in range(len(layout.header))]
    used = sorted({str(position) for position in layout.columns.values()})
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**28),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                include_columns=used, column_types=dict.fromkeys(used, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    return pa.table({name: table[str(at)] for name, at in layout.columns.items()})


def _parse_irregular(
    block: str, first: int, lines: _Lines, layout: _Layout
) -> tuple[pa.Table, np.ndarray]:
    """Row by row. A quoted cell that is open at the block's end draws on the next lines."""
    own = io.StringIO(block).readlines()
    record: list[str] = []

    def feed() -> Iterator[str]:
        for line in itertools.chain(own, lines, ["\n"]):
            record.append(line)
            yield line

    reader = _reader(feed(), layout.separator)
    positions = list(layout.columns.values())
    rows, numbers = [], []
    while reader.line_num < len(own):
        number = first + reader.line_num
        try:
            row = next(reader)
            if len(record) > 1:  # make sure that a stray quote has not swallowed rows
                list(_reader(record, layout.separator, strict=True))
        except csv.Error as error:
            raise InputError(
                f"Line {number} of {lines.source} opens a quote that is not closed as it should "
                f'be ({error}). Close it, or write a quote inside a cell as "".'
            ) from None
        record.clear()
        if any(cell.strip() for cell in row) and not _is_remark(row, layout):
            row = _full_row(row, f"Line {number} of {lines.source}", layout.header)
            rows.append([row[position] for position in positions])
            numbers.append(number)
    columns = {name: at for at, name in enumerate(layout.columns)}
    return text_table(rows, columns), np.array(numbers, np.int64)


def _is_remark(row: list[str], layout: _Layout) -> bool:
    return len(row) == 1 < len(layout.header) and row[0].startswith(("#", "```", "\x1a"))


def _full_row(row: list[str], where: str, header: list[str]) -> list[str]:
    if any(cell.strip() for cell in (*row[len(header) :], *header[len(row) :])):
        raise InputError(
            f"{where} has {len(row)} cells, but the header has {len(header)}. Quote cells that "
            f"hold the separator, name it with {flag('separator')}, or leave the line out with "
            "--skip-row (skip_rows=)."
        )
    return row + [""] * (len(header) - len(row))
