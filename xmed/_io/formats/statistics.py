"""SAS, Stata and SPSS files, which one library reads."""

from __future__ import annotations

import mmap
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._cohort.definition import Note
from xmed._cohort.durations import SECONDS
from xmed._core.errors import InputError
from xmed._io.cells import from_seconds, number_label, to_arrow, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, import_extra, local_copy, rows_per_chunk
from xmed._io.dates import INSTANT
from xmed._io.options import FIRST, ReadOptions, flag

_DAY = SECONDS["day"]
_RECORD = 80  # bytes
_ELAPSED = pa.duration("us")


@dataclass(frozen=True)
class Ticks:
    """Equal steps of time, since a date or else elapsed."""

    seconds: float
    since: str | None = None
    clock_only: bool = False  # the format hides the date, and small numbers have none
    leap_seconds: bool = False

    def read(self, numbers: np.ndarray, what: str) -> pa.Array:
        seconds = numbers * self.seconds
        dateless = self.clock_only and not (np.abs(seconds) > SECONDS["year"]).any()
        if self.since is None or dateless:
            return from_seconds(seconds, _ELAPSED, what)
        seconds = seconds + np.datetime64(self.since, "s").astype(np.int64)
        if self.leap_seconds:
            seconds -= np.searchsorted(_LEAPS + np.arange(1, len(_LEAPS) + 1), seconds, "right")
        return from_seconds(np.round(seconds, 4) if self.seconds < 1 else seconds, INSTANT, what)


@dataclass(frozen=True)
class Periods:
    """Stata's weeks, months, quarters, half-years and years."""

    in_a_year: int
    unit: str
    first_year: int = 1960

    def read(self, numbers: np.ndarray, what: str) -> pa.Array:
        """The first day of each. Stata's weeks start again on every 1 January."""
        years, within = np.divmod(np.nan_to_num(numbers).astype(np.int64), self.in_a_year)
        months = (years + self.first_year - 1970) * 12
        weekly = self.unit == "week"
        start = (months + (0 if weekly else within * 12 // self.in_a_year)).astype("datetime64[M]")
        days = start.astype("datetime64[D]").astype(np.int64) + (7 * within if weekly else 0)
        return from_seconds(np.where(np.isnan(numbers), np.nan, days * _DAY), INSTANT, what)


# The months that began just after a leap second.
_LEAP_MONTHS = """
    1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07
    1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01
    2012-07 2015-07 2017-01
"""
_LEAPS = np.array(_LEAP_MONTHS.split(), "datetime64[s]").astype(np.int64)

_ISO = "(?:B|E|IS)8601"
_NATIONAL = "[A-Z]{3}DF"  # EURDFDD, DEUDFDE and so on
_WIDTH = r"\d*(?:\.\d*)?"

# Patterns of whole formats. The first that fits decides.
Families = dict[str, Ticks | Periods]
SAS: Families = {
    rf"(?:TIME|HHMM|HOUR|MMSS|{_ISO}(?:TM|TZ|LZ)|JTIME[HMSW]+){_WIDTH}": Ticks(1),
    rf"(?:TOD|TIMEAMPM|NLTIME|NLTIMAP|{_ISO}[LT]X){_WIDTH}": Ticks(1, "1960", clock_only=True),
    (
        rf"(?:DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|{_ISO}D[NTXZ]"
        rf"|NLDATM[A-Z]*|{_NATIONAL}DT|JDATEYTW?|JNENGOTW?|TWMDY){_WIDTH}"
    ): Ticks(1, "1960"),
    (
        r"(?:DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYMON|MONYY|DAY|DOWNAME"
        r"|WEEKDAY|MONTH|MONNAME|QTRR?|YEAR|(?:WEEK|WORD)DAT[EX]|(?:YY)?WEEK[UVW]|JUL(?:IAN|DAY)"
        rf"|PDJUL[GI]|{_ISO}DA|NLDATE[A-Z]*|{_NATIONAL}(?:D[DEN]|DWN|M[NY]|W[DK]X)|J?NENGOW?"
        rf"|JDATE[A-Z]+|MINGUO|H(?:EB)?DATE){_WIDTH}"
    ): Ticks(_DAY, "1960"),
}
# WKDAY and MONTH are left out: in SPSS they hold plain numbers from 1.
SPSS: Families = {
    rf"[DM]?TIME{_WIDTH}": Ticks(1),
    rf"(?:[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){_WIDTH}": Ticks(1, "1582-10-14"),
}
_STATA_CLOCK = r"(?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[:._ +]|!.)+"
STATA: Families = {
    rf"%-?t[cC]{_STATA_CLOCK}": Ticks(1e-3, "1960", clock_only=True),
    r"%-?tc.*": Ticks(1e-3, "1960"),
    r"%-?tC.*": Ticks(1e-3, "1960", leap_seconds=True),
    r"%-?t?d.*": Ticks(_DAY, "1960"),
    r"%-?tw.*": Periods(52, "week"),
    r"%-?tm.*": Periods(12, "month"),
    r"%-?tq.*": Periods(4, "quarter"),
    r"%-?th.*": Periods(2, "half-year"),
    r"%-?ty.*": Periods(1, "year", first_year=0),
}


def family_of(display_format: str | None, families: Families) -> Ticks | Periods | None:
    """None for a format of plain numbers."""
    name = (display_format or "").strip()
    name = name if families is STATA else name.upper()
    return next((each for pattern, each in families.items() if re.fullmatch(pattern, name)), None)


# --- SAS, Stata and SPSS files, which one library reads.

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


def _require_whole_records(path: str, source: str, row_length: int) -> None:
    """A transport file states no count of rows. It pads its last with blanks, to 80 bytes."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _RECORD
        left = (len(content) - start) % max(row_length, 1)
        if len(content) % _RECORD or content[len(content) - left :].strip(b" \0"):
            raise InputError(
                f"Cannot read {source}: it ends within a record, so it is cut short, or holds "
                "several tables. Copy it again, or save each table in a file of its own."
            )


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
        if suffix == ".xpt":
            _require_whole_records(path, source, sum(metadata.variable_storage_width.values()))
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
