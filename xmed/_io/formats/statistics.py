"""SAS, Stata and SPSS files, which one library reads."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._cohort.notes import Note
from xmed._core.errors import InputError
from xmed._io.cells.labels import number_label
from xmed._io.cells.typed import to_arrow, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, import_extra, rows_per_chunk
from xmed._io.formats.display_formats import SAS, SPSS, STATA, Families, Periods, Ticks, family_of
from xmed._io.formats.local import local_copy
from xmed._io.options import FIRST, ReadOptions, flag

# For each extension, pyreadstat's function and the program's display formats.
PROGRAMS: dict[str, tuple[str, Families]] = {
    ".sas7bdat": ("read_sas7bdat", SAS),
    ".xpt": ("read_xport", SAS),
    ".dta": ("read_dta", STATA),
    ".sav": ("read_sav", SPSS),
    ".zsav": ("read_sav", SPSS),
}


@dataclass
class _Parser:
    """Raw numbers only: pyreadstat knows few date formats, and wraps times at 24 hours."""

    library: ModuleType
    function: str
    path: str
    source: str
    encoding: str | None
    notes: list[str] = field(default_factory=list)

    def read(self, **options: Any) -> tuple[Any, Any]:
        try:
            return getattr(self.library, self.function)(
                self.path, encoding=self.encoding, disable_datetime_conversion=True, **options
            )
        except (self.library.ReadstatError, self.library.PyreadstatError, UnicodeError) as error:
            garbled = isinstance(error, UnicodeError) or "encoding" in str(error)
            if not garbled or self.encoding:
                advice = f" Name its encoding with {flag('encoding')}." * garbled
                raise InputError(f"Cannot read {self.source}: {error}.{advice}") from None
        self.encoding = "CP1252"
        said = f"A file's encoding was taken to be cp1252. See {flag('encoding')}."
        place = f"The file is {self.source}."
        self.notes.append(Note(said, "If names look wrong, give the right one.", place=place))
        return self.read(**options)


def read_statistics(
    suffix: str,
    file: IO[bytes],
    source: str,
    wanted: Wanted,
    read_options: ReadOptions,
    block_size: int | None,
) -> Iterator[Chunk]:
    library = import_extra("pyreadstat", "stats", "SAS, Stata and SPSS files")
    function, families = PROGRAMS[suffix]
    with local_copy(file) as path:
        parser = _Parser(library, function, path, source, _iconv_name(read_options.encoding))
        metadata = parser.read(metadataonly=True)[1]
        header, total = metadata.column_names, metadata.number_rows  # which some files do not state
        columns = {name: header[at] for name, at in wanted.match(header, source).items()}
        used = list(dict.fromkeys(columns.values()))
        # pyreadstat looks for every column in the list that it is given.
        chosen = {"usecols": used} if 2 * len(used) < len(header) else {}
        start, step = 0, rows_per_chunk(len(used if chosen else header), block_size)
        while True:
            frame, metadata = parser.read(row_offset=start, row_limit=step, **chosen)
            cells, units, labels = {}, {}, {}
            for name, own in columns.items():
                family = family_of(metadata.original_variable_types.get(own), families)
                if isinstance(family, Periods) and not _needs_dates(name, family, read_options):
                    units[name], family = family.unit, None
                cells[name] = _cells(frame[own], family, f"Column {name!r} of {source}")
                if named := metadata.variable_value_labels.get(own):
                    labels[name] = {_code(code): text.strip() for code, text in named.items()}
            yield Chunk(
                pa.table(cells),
                range(start + 1, start + len(frame) + 1),
                source,
                header=header,
                units=units,
                notes=parser.notes,
                value_labels=labels,
            )
            start += step
            if len(frame) < step or start == total:
                return


def _cells(column: pd.Series, family: Ticks | Periods | None, what: str) -> pa.Array:
    if pd.api.types.infer_dtype(column) == "string":
        return to_arrow(column)
    numbers = column.to_numpy(np.float64, na_value=np.nan)
    return family.read(numbers, what) if family else whole_as_integers(numbers)


def _needs_dates(name: str, periods: Periods, read_options: ReadOptions) -> bool:
    """Numbered months or years are good times as they stand, until there is an origin to meet."""
    if read_options.origin == FIRST and periods.unit == "year":
        return False
    return bool(read_options.origin) and name in (read_options.time, read_options.origin)


def _code(code: float | str) -> str:
    return code.strip() if isinstance(code, str) else str(number_label(float(code)))


def _iconv_name(encoding: str | None) -> str | None:
    """Python's name for an encoding, as the C library spells it."""
    if encoding is None:
        return None
    name = encoding.upper().replace("_", "-").removesuffix("-SIG")
    return {"MAC-ROMAN": "MACINTOSH"}.get(name, re.sub("^ISO(?=\\d)", "ISO-", name))
