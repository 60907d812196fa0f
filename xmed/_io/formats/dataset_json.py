"""CDISC's Dataset-JSON: whole, by lines, or by lines and compressed. Rows are read as they come."""

from __future__ import annotations

import codecs
import io
import itertools
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from xmed._core.errors import InputError
from xmed._io.cells import mixed_as_text, plain, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, rows_per_chunk
from xmed._io.dates import INSTANT
from xmed._io.options import ReadOptions, flag

JSON_SUFFIXES = (".json", ".ndjson", ".jsonl", ".dsjc")
HEAD_BYTES = 2**16
_OWN_KEYS = re.compile(r'"(datasetJSON\w+|itemGroupOID|itemGroupData)"\s*:|^\W*rows"\s*:\s*\[')
_ZLIB_START = b"x"
_TOKEN = re.compile(r"\S")
_CHARACTERS_AT_ONCE = 2**20
_MOST_CELLS = 1_000_000  # as Python objects


def is_dataset_json(head: bytes) -> bool:
    """From a file's first bytes. Folders hold JSON files of many other kinds."""
    text = head.decode(json.detect_encoding(head), "ignore")
    return head.startswith(_ZLIB_START) or bool(_OWN_KEYS.search(text))


def read_dataset_json(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    about, rows = _metadata_and_rows(_Values(file, source, read_options.encoding))
    columns = about.get("columns")
    if not isinstance(columns, list) or not all(isinstance(c, dict) for c in columns):
        raise _other_json(source)
    header = [str(column.get("name", "")) for column in columns]
    positions, count = wanted.match(header, source), 0
    step = block_size or min(rows_per_chunk(len(header), None), _MOST_CELLS // (len(header) + 1))
    while True:
        part = list(itertools.islice(rows, step))
        for number, row in enumerate(part, count + 1):
            if not isinstance(row, list) or len(row) != len(header):
                raise InputError(
                    f"Row {number} of {source} is not a list of {len(header)} cells, one for each "
                    "of its columns. Export it again."
                )
        cells = {n: _cells([row[at] for row in part], columns[at]) for n, at in positions.items()}
        yield Chunk(pa.table(cells), range(count + 1, count + len(part) + 1), source, header=header)
        count += len(part)
        if len(part) < step:
            break
    if isinstance(stated := about.get("records"), int) and stated != count:
        raise InputError(
            f"{source} has {count:,} rows, but its 'records' says {stated:,}. It may be cut short: "
            "copy it again, or correct that number."
        )


def _other_json(source: str) -> InputError:
    return InputError(
        f"{source} is not CDISC's Dataset-JSON, as it does not list its 'columns'. Save other JSON "
        "as CSV or Parquet."
    )


def _metadata_and_rows(values: _Values) -> tuple[dict[str, Any], Iterator[Any]]:
    """Keys that follow the rows join the metadata once the rows are read."""
    about: dict[str, Any] = {}
    if not values.take("{"):
        raise _other_json(values.source)

    def up_to_rows() -> bool:
        while not values.take("}"):
            key = str(values.next())
            values.require(":")
            if key == "rows" and "columns" in about:
                return True
            about[key] = values.next()
            values.take(",")
        return False

    def rows(inside: bool) -> Iterator[Any]:
        if inside:
            values.require("[")
            while not values.take("]"):
                yield values.next()
                values.take(",")
            values.take(",")
            up_to_rows()
        yield from about.pop("rows", None) or ()
        while values.peek():
            yield values.next()

    inside = up_to_rows()
    about |= _version_one(about, values.source)
    return about, rows(inside)


def _version_one(about: dict[str, Any], source: str) -> dict[str, Any]:
    """Version 1.0 has the same things deeper down, under other names."""
    if not (data := about.get("clinicalData") or about.get("referenceData")):
        return {}
    try:
        (own,) = data["itemGroupData"].values()
        return {"columns": own["items"], "rows": own["itemData"], "records": own.get("records")}
    except (KeyError, TypeError, ValueError, AttributeError):
        raise _other_json(source) from None


def _cells(values: list[Any], column: dict[str, Any]) -> pa.Array:
    kind = column.get("dataType") or column.get("type")
    if kind in ("integer", "float", "double", "decimal"):
        values = [None if each == "" else each for each in values]
    try:
        cells = plain(pa.array(values))
    except (pa.ArrowException, OverflowError):
        return mixed_as_text(values)
    with suppress(pa.ArrowException):  # what does not fit its type is left to the rules for text
        if kind == "decimal" or pa.types.is_floating(cells.type):
            return whole_as_integers(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
        if kind in ("date", "datetime") and column.get("targetDataType") == "integer":
            return pc.if_else(pc.equal(cells, ""), None, cells).cast(INSTANT)
    return cells


def _constant(text: str) -> float | None:
    """JSON has no NaN, but Python writes one for a missing cell of any type."""
    return None if text == "NaN" else float(text)


class _Values:
    """The JSON values of a stream and the marks between them, one at a time."""

    def __init__(self, file: IO[bytes], source: str, encoding: str | None) -> None:
        start = file.read(4)
        file.seek(0)
        if start.startswith(_ZLIB_START):
            file, start = io.BytesIO(zlib.decompress(file.read())), b""
        self.source, self._file, self._text, self._at = source, file, "", 0
        self._decoder = codecs.getincrementaldecoder(encoding or json.detect_encoding(start))()
        self._decode = json.JSONDecoder(parse_constant=_constant).raw_decode

    def peek(self) -> str:
        """The next character that is no space, or "" at the end."""
        while not (found := _TOKEN.search(self._text, self._at)):
            if not self._read_more():
                return ""
        self._at = found.start()
        return found.group()

    def take(self, mark: str) -> bool:
        found = self.peek() == mark
        self._at += found
        return found

    def require(self, mark: str) -> None:
        if not self.take(mark):
            raise self._damaged(self._at)

    def next(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                if not self._read_more():
                    raise self._damaged(error.pos) from None
                continue
            if end < len(self._text) or not self._read_more():  # a number may go on
                self._at = end
                return value

    def _read_more(self) -> bool:
        more = self._file.read(max(_CHARACTERS_AT_ONCE, len(self._text) - self._at))
        if more:
            try:
                self._text, self._at = self._text[self._at :] + self._decoder.decode(more), 0
            except UnicodeError:
                raise InputError(
                    f"{self.source} is not in UTF-8. Name its encoding with {flag('encoding')}."
                ) from None
        return bool(more)

    def _damaged(self, at: int) -> InputError:
        near = self._text[max(0, at - 20) : at + 20]
        return InputError(
            f"Cannot read {self.source}: its JSON is damaged or cut short near {near!r}. Copy or "
            "export it again."
        )
