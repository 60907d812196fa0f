"""The options that say how to read a source, and turning a source into a cohort."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import click
import xarray as xr

from xmed._cli.help import ReadingOption
from xmed._cohort import layout
from xmed._cohort.arrays import select_cells
from xmed._cohort.covariates import with_categories
from xmed._cohort.durations import unit_name
from xmed._cohort.select import select_where
from xmed._core.arguments import is_pattern
from xmed._core.errors import InputError
from xmed._core.jobs import Runner
from xmed._core.scratch import scratch_folder
from xmed._io.chunks import fold
from xmed._io.definition.marks import BASELINE
from xmed._io.files import find_files, fit_in_memory
from xmed._io.ingest.api import in_memory, ingest_source
from xmed._io.options import CHOICES, ReadOptions, checked_read_options, dashed
from xmed._io.source import Source, open_source, urls_of_source
from xmed._io.store.cohorts import open_cohort
from xmed._io.store.pending import place_of, read_root

_IN_MEMORY_BYTES = 2**27

# For each of ReadOptions: what it takes, and its help.
_OPTIONS = {
    "subject": (
        "COLUMN",
        "Column of subject ids, or @file or @folder. Repeat it if several name one together.",
    ),
    "time": (
        "COLUMN",
        "Column of times: numbers, dates or durations. None if a subject has one row.",
    ),
    "origin": ("ORIGIN", "Where time starts: first, calendar, a column of dates, or one date."),
    "origin_event": ("PATTERN", "Start time at each subject's first event with such a code."),
    "flags": ("NAME=PATTERN", "A true or false covariate for having such a code. Repeatable."),
    "flags_up_to_origin": (None, "Count only events at or before the origin for the flags."),
    "where": (
        "CONDITION",
        "Keep rows or subjects where 'age >= 65', 'sex = F', 'site in A,B', 'x is blank'. "
        "Repeatable.",
    ),
    "keep_baselines": (
        None,
        "Keep baseline readings whose rows fail a condition, as --adjust baseline does.",
    ),
    "time_unit": ("UNIT", "Unit of numeric times, or to measure dates in (default: day)."),
    "visit_times": (
        "LABEL=TIME",
        "The time of a visit label or wide heading, such as V2=14 or Screening=-2w. Repeatable.",
    ),
    "timezone": ("ZONE", "Zone of times that name none, such as Europe/Paris."),
    "date_order": (None, "Order in dates such as 03/04/2020."),
    "separator": ("CHAR", "Between cells of a text file. Default: found from the header."),
    "decimal": (None, "Decimal mark. Default: found from the numbers."),
    "encoding": ("NAME", "Encoding of a text, SAS, SPSS or R file, such as cp1251."),
    "stray_quotes": (None, "For a quote that opens a cell and would swallow the rows below."),
    "skip_rows": ("N", "Line or sheet row to leave out, from 1. Repeatable."),
    "sheet": ("NAME", "Sheet of a workbook, or table of an .rda file. Default: by its columns."),
    "missing": ("TEXT", "Another mark of a missing cell, such as -999. Repeatable."),
    "not_missing": ("TEXT", "A usual mark of missing, such as NA, to keep as text. Repeatable."),
    "bounds": (None, "What to do with results and covariates such as <0.1 or >89."),
    "text_values": (None, "What to do with other text among their numbers."),
    "wide": (None, "The table has a row for each subject and a column for each time."),
    "code": ("COLUMN", "Column of an event table that names each row's outcome."),
    "code_value": ("COLUMN", "Column of an event table that holds the numbers."),
    "code_unit": ("COLUMN", "Column of an event table that holds the units."),
    "same_units": ("SPELLING=UNIT", "Pool two spellings of a unit: ml/min=mL/min. Repeatable."),
    "preset": (None, "The standard that the source follows, which names the columns."),
    "categorical": ("COLUMN", "A covariate of numbers that is a category, as sites. Repeatable."),
    "select": (
        "COORDINATE=VALUE",
        "Cells of an outcome with dimensions: protein=IL6, lat=0,10 or lat=-5:5. Repeatable.",
    ),
    "covariate_table": ("FILE", "A second table of covariates, keyed by subject."),
    "covariate_key": ("COLUMN", "The covariate table's column of ids, if that has another name."),
}
_SWITCHES = ("wide", "flags_up_to_origin", "keep_baselines")
_REPEATED = {
    "subject",
    "select",
    "categorical",
    "origin_event",
    "flags",
    "where",
    "visit_times",
    "same_units",
    "skip_rows",
    "missing",
    "not_missing",
}


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options on how to read a source. The command gets those given as `read_options`."""

    @functools.wraps(command)
    def with_read_options(*arguments: Any, **options: Any) -> Any:
        given = {name: options.pop(name) for name in _OPTIONS}
        read_options = {
            name: value for name, value in given.items() if value not in (None, (), False)
        }
        return command(*arguments, read_options=read_options, **options)

    for name, (metavar, text) in reversed(_OPTIONS.items()):
        settings: dict[str, Any] = {"metavar": metavar, "help": text, "cls": ReadingOption}
        if name in CHOICES:
            settings["type"] = click.Choice(CHOICES[name], case_sensitive=False)
        elif name in _SWITCHES:
            settings["is_flag"] = True
        settings["multiple"] = name in _REPEATED
        click.option(dashed(name), name, **settings)(with_read_options)
    return with_read_options


def column_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that choose what a cohort keeps: `values` and `covariates`."""
    values = click.option(
        "--value",
        "values",
        metavar="NAME",
        multiple=True,
        help="Outcome column, or code of an event table. Repeatable. Default: all with numbers.",
    )
    covariates = click.option(
        "--covariate",
        "--group",
        "covariates",
        metavar="COLUMN",
        multiple=True,
        help="Column such as the group, which may change within a subject. Repeatable.",
    )
    return values(covariates(command))


def as_read_options(given: Mapping[str, Any], **columns: Any) -> ReadOptions:
    """Cells are selected once the cohort is made."""
    return checked_read_options(**{n: v for n, v in given.items() if n != "select"}, **columns)


def is_store(source: str) -> bool:
    return read_root(place_of(source, None)) is not None


def input_paths(source: str | Sequence[str], read_options: Mapping[str, Any]) -> list[str]:
    """The absolute path or URL of every file or store that a command would read."""
    names = [source] if isinstance(source, str) else list(source)
    if len(names) == 1 and is_store(names[0]):
        table = read_options.get("covariate_table")
        return [
            place_of(names[0], None).url,
            *(f.url for f in (find_files(table, {}) if table else [])),
        ]
    return list(dict.fromkeys(urls_of_source(names, as_read_options(read_options))))


@contextmanager
def loaded_cohort(
    source: str, read_options: Mapping[str, Any], values: Sequence[str], covariates: Sequence[str]
) -> Iterator[xr.Dataset]:
    """The cohort of a store or of files. Large files go through a store in scratch."""
    with _whole_cohort(source, read_options, values, covariates) as cohort:
        yield select_cells(cohort, read_options.get("select", ()))


@contextmanager
def _whole_cohort(
    source: str, read_options: Mapping[str, Any], values: Sequence[str], covariates: Sequence[str]
) -> Iterator[xr.Dataset]:
    if is_store(source):
        cohort = open_cohort(source)
        _check_store_options(cohort, source, read_options)
        cohort = with_categories(cohort, read_options.get("categorical"))
        yield select_where(cohort, read_options.get("where"))
        return
    if BASELINE in covariates:
        read_options = {**read_options, "keep_baselines": True}
    found = open_source(source, as_read_options(read_options, values=values, covariates=covariates))
    if on_ids := _conditions_on_dimension(found):
        rest = [each.text for each in found.read_options.where if each.text not in on_ids]
        with _whole_cohort(source, {**read_options, "where": rest}, values, covariates) as cohort:
            yield select_where(cohort, on_ids)
        return
    if left := _unexpanded(found):  # all are read, and the call then picks from them
        columns = {"values": values, "covariates": covariates} | dict.fromkeys(left, ())
        found = open_source(source, as_read_options(read_options, **columns))
    found = replace(found, if_present=(BASELINE,))  # a test can derive it
    if fit_in_memory(found.files, _IN_MEMORY_BYTES, found.read_options.storage_options):
        cohort = in_memory(found)
        yield cohort.load(scheduler="synchronous") if cohort.nbytes <= _IN_MEMORY_BYTES else cohort
        return
    if read_options.get("select"):  # arrays stay lazy, and only the chosen cells are read
        yield in_memory(found)
        return
    with scratch_folder(Runner()) as scratch:
        yield ingest_source(found, place_of(f"{scratch.url}/cohort.zarr", None), overwrite=False)


def _conditions_on_dimension(found: Source) -> list[str]:
    """Those on the labels of an array's subjects, which are no column until it is read."""
    options = found.read_options
    if not (options.subject and any(part.is_dataset for part in found.parts[:1])):
        return []
    return [each.text for each in options.where if fold(each.name) == fold(options.subject)]


def _unexpanded(found: Source) -> list[str]:
    """The options with patterns for what has no heading: codes, and a netCDF file's variables."""
    options, is_dataset = found.read_options, any(part.is_dataset for part in found.parts[:1])
    left = {"values": options.is_events or is_dataset, "covariates": is_dataset}
    return [name for name in left if left[name] and any(map(is_pattern, getattr(options, name)))]


def _check_store_options(cohort: xr.Dataset, source: str, read_options: Mapping[str, Any]) -> None:
    """A store has been read already, so an option may only repeat how that was done."""
    time = cohort[layout.TIME].attrs
    origins = {"first reading": "first", "1970-01-01": "calendar"}
    stored = {
        "subject": (cohort[layout.SUBJECT].attrs.get("long_name"), layout.SUBJECT),
        "time": (time.get("long_name"), layout.TIME),
        "origin": (origins.get(time.get("origin", "")), time.get("origin")),
        "time_unit": (time.get("units"),),
    }
    for name, value in read_options.items():
        if name in ("where", "categorical", "select"):
            continue
        known = [each for each in stored.get(name, ()) if each]
        value = "/".join(value) if name == "subject" else value
        given = unit_name(value) if name == "time_unit" else value
        if fold(str(given)) not in map(fold, known):
            made = f"was made with {known[0]!r}, not {value!r}" if known else "is already read"
            raise InputError(
                f"{dashed(name)} does not apply: the store {source} {made}. Leave the option "
                "out, or ingest the files again with it."
            )
