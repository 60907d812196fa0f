"""CSV and its relatives, streamed in blocks of lines."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from xmed._cohort.definition import Note
from xmed._core.errors import InputError
from xmed._io.cells import matches
from xmed._io.chunks import Chunk, Wanted
from xmed._io.formats.header import (
    FIRST_COLUMN,
    HEADER_ROWS,
    find_header,
    text_table,
    without_error_cells,
    without_titles_and_totals,
)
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


# --- The lines of a text file, in whatever encoding it has.

_LONGEST_LINE = 2**23  # room for some hundreds of thousands of columns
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
_STRAY = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


class Lines:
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
            block, end = self.text.read(characters), self.text.readline(_LONGEST_LINE)
        except UnicodeError as error:
            raise InputError(
                f"{self.source} is not {self.encoding} text ({error}). Name its encoding with "
                f"{flag('encoding')}."
            ) from None
        if len(end) == _LONGEST_LINE:
            raise self._too_long(end, self.count + block.count("\n") + 1)
        block += end
        block += "\n" if block and not block.endswith("\n") else ""
        first, self.count = self.count + 1, self.count + block.count("\n")
        if any(first <= number <= self.count for number in self.skip):
            numbered = enumerate(block.split("\n"), first)
            block = "\n".join("" if number in self.skip else line for number, line in numbered)
        stray = None if block.isascii() else _STRAY.search(block)
        if stray and not self.notes:
            line = first + block.count("\n", 0, stray.start())
            said = f"Text that is not UTF-8 was taken to be cp1252. See {flag('encoding')}."
            place = f"It starts in line {line} of {self.source}."
            self.notes.append(Note(said, "If names look wrong, give the right one.", place=place))
        return block.translate(_AS_WINDOWS) if stray else block

    def _too_long(self, start: str, number: int) -> InputError:
        if count_controls(start[:1000]):
            return binary_file(self.source)
        return InputError(
            f"Line {number} of {self.source} is over {_LONGEST_LINE:,} characters long, so this "
            "is not a text table. Write a line for each row, or use Parquet."
        )

    def __iter__(self) -> Iterator[str]:
        return iter(lambda: self.block(0), "")


def _encoding(start: bytes, named: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if named is None and re.fullmatch(rb"([\t\n\r -\xff]\0){2}", start):
        return "utf-16-le"
    if named is None and re.fullmatch(rb"(\0[\t\n\r -\xff]){2}", start):
        return "utf-16-be"
    return named or "utf-8"


def count_controls(text: str) -> int:
    """How many characters no text table would hold."""
    return len(_CONTROL.findall(text))


def binary_file(source: str) -> InputError:
    return InputError(
        f"{source} is a binary file: not a text table, nor in a format that xmed reads. Export "
        "it as CSV or Parquet. If it is in one of xmed's formats, give it that extension."
    )


# --- Quotes in delimited text that open no quoted cell, as in `"wt` or `5" tall`.

_QUOTED = r' *"(?:[^"]|"")*" *'
_NUMBER_START = re.compile(r'[ "]*[<>+-]?\.?\d')


def own_cells(line: str, separator: str) -> list[str]:
    """The cells of a line by itself. Quotes count only if they enclose a whole cell."""
    mark = re.escape(separator)
    cells = re.findall(rf"({_QUOTED}|[^{mark}]*){mark}", line.rstrip("\n") + separator)
    return [
        cell.strip()[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, cell) else cell
        for cell in cells
    ]


def swallows_rows(lines: Sequence[str], separator: str, width: int, used: Sequence[int]) -> bool:
    """Whether the lines of one record, which a quoted cell spans, look like several rows."""
    first, *later = (own_cells(line, separator) for line in lines)
    if len(first) < width:
        return False
    numeric = [at for at in used if _NUMBER_START.match(first[at])]
    return any(_NUMBER_START.match(row[at]) for row in later if len(row) >= width for at in numeric)


def with_strays_escaped(block: str, separator: str, width: int, used: Sequence[int]) -> str:
    """The block, with proper quoting in each line that is a full row if its quotes are text."""
    if '"' not in block:
        return block
    lines, mark = block.split("\n"), rf"\x{ord(separator):02x}"
    cell, text = rf'(?:{_QUOTED}| *(?:[^" {mark}][^{mark}]*)?)', pa.array(lines)
    regular = matches(text, rf"^{cell}(?:{mark}{cell})*$")
    if regular.all():
        return block
    inside = False  # a cell that truly runs over several lines
    for at in np.flatnonzero(matches(text, '"')):
        odd = lines[at].count('"') % 2 == 1
        if inside:
            inside = not odd
        elif not regular[at]:
            cells = own_cells(lines[at], separator)
            following = next((lines[n] for n in range(at + 1, len(lines)) if lines[n].strip()), "")
            stray = not (odd and following) or swallows_rows(
                [lines[at], following], separator, width, used
            )
            if stray and len(cells) == width:
                lines[at] = separator.join('"' + each.replace('"', '""') + '"' for each in cells)
            else:
                inside = odd
    return "\n".join(lines)
