"""CSV and its relatives, streamed in blocks of lines."""

from __future__ import annotations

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

from xmed._core.errors import InputError
from xmed._io.chunks import Chunk, Wanted
from xmed._io.formats.header import (
    FIRST_COLUMN,
    HEADER_ROWS,
    find_header,
    text_table,
    without_error_cells,
    without_titles_and_totals,
)
from xmed._io.formats.lines import Lines, binary_file, count_controls
from xmed._io.formats.quotes import swallows_rows, with_strays_escaped
from xmed._io.options import ReadOptions, flag

_SEPARATORS = ",;\t| "
_BLOCK_CHARACTERS = 2**24
_HEAD_CHARACTERS = 2**21


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    columns: dict[str, int]
    strays_are_text: bool

    @property
    def row_pattern(self) -> tuple[str, int, list[int]]:
        """The separator, the number of cells and the positions of those that are read."""
        return self.separator, len(self.header), list(self.columns.values())


def read_delimited(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    lines = Lines(file, source, read_options)
    with lines.text:
        chunks = _read(lines, wanted, read_options, block_size)
        for chunk in without_titles_and_totals(chunks, read_options.subject):
            yield without_error_cells(chunk, read_options)


def _read(
    lines: Lines, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    source = lines.source
    head = _head(lines)
    if not "".join(head).strip():
        raise InputError(f"{source} is empty.")
    start = "".join(head)[:10_000].replace(read_options.separator or ",", "")
    if count_controls(start.partition("\n")[0]):
        raise binary_file(source)
    separator, header, used = _find_layout(head, wanted, read_options.separator)
    if count_controls(start) > len(start) / 100 and not wanted.count_in(header):
        raise binary_file(source)
    # Files with tabs, and the exports of standard data models, are seldom quoted at all.
    usual = "text" if separator == "\t" or read_options.preset else "error"
    columns = {**wanted.match(header, source), FIRST_COLUMN: 0}
    layout = _Layout(separator, header, columns, (read_options.stray_quotes or usual) == "text")
    size = block_size * len(head[-1]) if block_size else _BLOCK_CHARACTERS
    return _chunks("".join(head[used:]), used + 1, lines, layout, size)


def _head(lines: Lines) -> list[str]:
    """The lines among which the header is sought: fewer if they are very long."""
    head, size = [], 0
    for line in itertools.islice(lines, HEADER_ROWS):
        head.append(line)
        size += len(line)
        if size > _HEAD_CHARACTERS:
            break
    return head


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


def _chunks(start: str, first: int, lines: Lines, layout: _Layout, size: int) -> Iterator[Chunk]:
    block = start + lines.block(max(0, size - len(start)))
    while block:
        if layout.strays_are_text:
            block = with_strays_escaped(_past_open_quotes(block, lines), *layout.row_pattern)
        rows: range | np.ndarray = range(first, lines.count + 1)
        table = _parse_regular(block, len(rows), layout)
        if table is None:
            table, rows = _parse_irregular(block, first, lines, layout)
        chunk = Chunk(table, rows, lines.source, "line", typed=False, header=layout.header)
        yield replace(chunk, notes=lines.notes, semicolons=layout.separator == ";")
        first = lines.count + 1
        block = lines.block(size)


def _past_open_quotes(block: str, lines: Lines) -> str:
    """A block that ends in an open quote goes on, as only the next line shows what that is."""
    more = [block[block.rstrip().rfind("\n") + 1 :]]
    while more[-1] and (more[-1].count('"') % 2 or more[-1].isspace()):
        more.append(lines.block(0))
    return block + "".join(more[1:])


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
    block: str, first: int, lines: Lines, layout: _Layout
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
                if swallows_rows(record, *layout.row_pattern):
                    raise csv.Error(f"it takes in {len(record) - 1} more lines that look like rows")
        except csv.Error as error:
            advice = f", or give {flag('stray_quotes', 'text')}" * (not layout.strays_are_text)
            raise InputError(
                f"Line {number} of {lines.source} opens a quote that is not closed as it should "
                f'be ({error}). Close it, or write a quote inside a cell as ""{advice}.'
            ) from None
        if layout.strays_are_text and len(row) < len(layout.header):  # two strays in one line
            cells = record[0].rstrip("\n").split(layout.separator)
            row = cells if len(cells) == len(layout.header) else row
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
