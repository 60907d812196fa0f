"""R's .rds and .rda files."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from xmed._cohort.durations import SECONDS, unit_name
from xmed._core.errors import InputError, listed
from xmed._io.cells import as_text, from_seconds, plain, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, import_extra, rows_per_chunk
from xmed._io.dates import INSTANT
from xmed._io.formats.header import choose_table, named_tables
from xmed._io.options import ReadOptions


def read_r_data(
    file: IO[bytes],
    source: str,
    wanted: Wanted,
    read_options: ReadOptions,
    block_size: int | None,
    frames: dict[str, RValue] | None = None,
) -> Iterator[Chunk]:
    """`frames` keeps the parsed file for a later call, as even its header takes all of it."""
    frames = {} if frames is None else frames
    frames |= frames or _data_frames(file.read(), source, read_options.encoding)
    names = named_tables(list(frames), source, read_options.sheet)
    headers = {name: [str(each) for each in frames[name].attribute("names")] for name in names}
    hits = {name: wanted.count_in(header) for name, header in headers.items()}
    name = choose_table(hits, source, wanted, "data frames")
    others = [each for each in frames if each != name]
    remarks = [f"Not read from {source}: the data frames {listed(others, 20)}."] * bool(others)
    source = f"{name!r} of {source}" if others else source
    header, vectors, cells, labels = headers[name], frames[name].items(), {}, {}
    factors = []
    for column, at in wanted.match(header, source).items():
        cells[column] = _cells(vectors[at], f"Column {column!r} of {source}")
        if named := _value_labels(vectors[at]):
            labels[column] = named
        if "factor" in vectors[at].attribute("class"):
            factors.append(column)
    table, step = pa.table(cells), rows_per_chunk(len(cells), block_size)
    for start in range(0, len(table), step):
        part = table.slice(start, step)
        rows = range(start + 1, start + len(part) + 1)
        yield Chunk(
            part,
            rows,
            source,
            header=header,
            value_labels=labels,
            categories=factors,
            remarks=remarks,
        )


def _data_frames(content: bytes, source: str, encoding: str | None) -> dict[str, RValue]:
    try:
        frames = {
            name: each
            for name, each in r_objects(content, encoding).items()
            if "data.frame" in each.attribute("class") and each.items()
        }
    except InputError:
        raise
    except Exception as error:  # a damaged file fails anywhere in the parser
        raise InputError(f"Cannot read {source} as R data: {error!r:.100}") from None
    if not frames:
        raise InputError(f"{source} holds no data frame. Save one with saveRDS(table, file).")
    return frames


def _cells(vector: RValue, what: str) -> pa.Array:
    classes, cells = vector.attribute("class"), _plain_cells(vector, what)
    if "integer64" in classes:  # kept in the bits of doubles
        integers = np.asarray(vector.parsed.value, np.float64).view(np.int64)
        return pa.array(integers, mask=integers == np.iinfo(np.int64).min)
    if not classes or pa.types.is_string(cells.type):
        return cells
    numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if "factor" in classes:
        positions = pa.array(numbers - 1, from_pandas=True).cast(pa.int64())
        return _plain_cells(vector.attrs["levels"], what).take(positions)
    if "Date" in classes:
        return from_seconds(numbers * SECONDS["day"], INSTANT, what)
    if "POSIXct" in classes:
        return from_seconds(numbers, pa.timestamp("us", "UTC"), what)
    if "difftime" in classes:
        step = SECONDS[str(unit_name(vector.attribute("units")[0]))]
        return from_seconds(numbers * step, pa.duration("us"), what)
    if "na_values" in vector.attrs or "na_range" in vector.attrs:  # SPSS's marks, through haven
        low, high = vector.attribute("na_range") or (np.inf, -np.inf)
        marked = np.isin(numbers, vector.attribute("na_values"))
        marked |= (numbers >= low) & (numbers <= high)
        return whole_as_integers(np.where(marked, np.nan, numbers))
    return cells


def _plain_cells(vector: RValue, what: str) -> pa.Array:
    cells = vector.cells()
    if cells is None or vector.attribute("dim")[1:] not in ([], [1]):
        raise InputError(
            f"{what} is a list or a matrix. Make it a plain vector in R, or name the columns to "
            "read with --value (values=) and --covariate (covariates=)."
        )
    if pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        # R's NA is a signalling NaN, which arithmetic would warn of.
        return whole_as_integers(np.where(np.isnan(values), np.nan, values))
    return plain(cells)


def _value_labels(vector: RValue) -> dict[str, str]:
    """Those that the package haven brings from Stata and SPSS."""
    labels = vector.attrs.get("labels")
    if labels is None or labels.cells() is None or not (texts := labels.attribute("names")):
        return {}
    codes = as_text(_plain_cells(labels, "")).to_pylist()
    return {code: str(text) for code, text in zip(codes, texts, strict=True) if code is not None}


# --- The objects in an R file, as rdata parses them, with text decoded only when it is asked for.

_WORKSPACE = b"RD"  # then the form and the version, as in RDX3
_USUAL_FORM = b"X\n"
_TEXT = 9  # the type of one string
_UTF8, _LATIN1 = 8, 4
_HEADER = struct.Struct(">ii")


@dataclass(frozen=True)
class _Strings:
    """A character vector where it lies in the file: each string follows its flags and length."""

    content: bytes
    starts: np.ndarray

    def distinct(self) -> tuple[list[tuple[bytes | None, int]], np.ndarray]:
        """The different strings, each with its marks of encoding, and which one each cell is."""
        known: dict[bytes, int] = {}
        edges, content = self.starts.tolist(), self.content
        at = [known.setdefault(content[a:b], len(known)) for a, b in itertools.pairwise(edges)]
        headers = map(_HEADER.unpack_from, known)
        return [
            (None if length < 0 else each[_HEADER.size :], flags >> 12)
            for each, (flags, length) in zip(known, headers, strict=True)
        ], np.array(at, np.int64)


@dataclass(frozen=True)
class RValue:
    """A vector or a list, with attributes such as its class."""

    parsed: Any
    encoding: str

    @property
    def attrs(self) -> dict[str, RValue]:
        return dict(self._pairs(self.parsed.attributes))

    def attribute(self, name: str) -> list[Any]:
        own = self.attrs.get(name)
        cells = None if own is None else own.cells()
        return [] if cells is None else cells.to_pylist()

    def items(self) -> list[RValue]:
        """The members of a list, such as a data frame's columns."""
        is_list = self.parsed.info.type.name == "VEC"
        return [RValue(each, self.encoding) for each in self.parsed.value] if is_list else []

    def cells(self) -> pa.Array | None:
        """None unless it is a vector of text, numbers or truths. NaN is not made null."""
        kind, value = self.parsed.info.type.name, self.parsed.value
        if kind in ("LGL", "INT", "REAL"):
            return pa.array(np.ma.getdata(value), mask=np.ma.getmaskarray(value))
        if kind != "STR":
            return None
        if isinstance(value, _Strings):
            strings, at = value.distinct()
        else:
            strings, at = [(each.value, each.info.gp) for each in value], np.arange(len(value))
        return pa.array([self._decoded(*each) for each in strings], pa.string()).take(at)

    def _decoded(self, text: bytes | None, marks: int) -> str | None:
        if text is None:
            return None
        try:
            return text.decode(
                "utf-8" if marks & _UTF8 else "cp1252" if marks & _LATIN1 else self.encoding
            )
        except (UnicodeError, LookupError):
            try:  # a session in the C locale marks nothing
                return text.decode()
            except UnicodeError:
                return text.decode("latin-1")

    def _pairs(self, node: Any) -> Iterator[tuple[str, RValue]]:
        while node is not None and node.info.type.name == "LIST":
            name = (node.tag.referenced_object or node.tag).value
            value, node = node.value
            yield str(self._decoded(name.value, name.info.gp)), RValue(value, self.encoding)


def r_objects(content: bytes, encoding: str | None) -> dict[str, RValue]:
    """A workspace's objects by name, or the one object of an .rds file."""
    rdata = import_extra("rdata", "r", "R files")
    is_workspace = content.startswith(_WORKSPACE)
    start = len(b"RDX3\n") if is_workspace else 0
    parsed = None
    if content.startswith(_USUAL_FORM, start):
        # The quick way rests on private parts of rdata, which another version may not have.
        with suppress(ImportError, AttributeError, TypeError):
            parsed = _parse_quickly(rdata, content, start + len(_USUAL_FORM))
    if parsed is None:
        parsed = rdata.parser.parse_data(
            content,
            extension=".rda" if is_workspace else ".rds",
            altrep_constructor_dict=_expansions(rdata),
        )
    root = RValue(parsed.object, encoding or parsed.extra.encoding or "utf-8")
    if is_workspace:
        return dict(root._pairs(parsed.object))
    names, members = root.attribute("names"), root.items()
    if members and len(names) == len(members) and not root.attribute("class"):
        return dict(zip(names, members, strict=True))
    return {"data": root}


def _expansions(rdata: Any) -> Any:
    """R saves `as.character(numbers)` as the numbers, and rdata prints them all as floats."""
    usual = rdata.parser.DEFAULT_ALTREP_MAP

    def as_character(state: Any) -> Any:
        numbers = np.ma.masked_invalid(state.value[0].value)
        state.value[0].value = numbers.filled(0)
        info, strings = usual[b"deferred_string"](state)
        for string, number in zip(strings, numbers.tolist(), strict=True):
            if not isinstance(number, float):
                string.value = None if number is None else str(number).encode()
        return info, strings

    return {**usual, b"deferred_string": as_character}


def _parse_quickly(rdata: Any, content: bytes, start: int) -> Any:
    """rdata makes several objects of each string, which takes minutes for a table of labs."""
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def _parse_vector_value(self, *references: Any) -> Any:
            at = self.file.tell()
            count, flags = _HEADER.unpack(content[at : at + _HEADER.size].ljust(_HEADER.size))
            if count <= 0 or flags & 0xFF != _TEXT:
                return super()._parse_vector_value(*references)
            starts = np.fromiter(_string_starts(content, at + 4, count), np.int64)
            self.file.seek(int(starts[-1]))
            return _Strings(content, starts)

    expansions: Any = _expansions(rdata)
    parser = Parser(memoryview(content), expand_altrep=True, altrep_constructor_dict=expansions)
    parser.file.seek(start)
    parsed = parser.parse_all()
    if parser.file.tell() != len(content):
        raise ValueError("its length does not match its contents")
    return parsed


def _string_starts(content: bytes, at: int, count: int) -> Iterator[int]:
    """Where each string starts, and where the last one ends."""
    header, size = _HEADER.unpack_from, _HEADER.size
    for _ in range(count):
        yield at
        length = header(content, at)[1]
        at += size + length if length > 0 else size
    yield at
