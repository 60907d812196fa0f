"""Warn where a subject's readings at one time are of different things, and name what tells them."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.chunks import fold
from xmed._io.definition.qualifiers import as_condition, may_qualify, telling_apart
from xmed._io.definition.reading import meeting_conditions
from xmed._io.definition.rules import Definition
from xmed._io.files import File
from xmed._io.formats.cf import ARRAY, SAMPLES
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.convert import Tally
from xmed._io.options import flag
from xmed._io.source import Source, SourcePart
from xmed._io.tables.long import FILE, read_piece

# Counts that go with a code, or with "": readings at the time of the one before, and all readings.
_TIED, _ALL = "tied", "timed"
_LEAST_SHARE = 0.05  # fewer are retests
_MOST_ROWS = 1_000_000  # that are read again
_OF_REPEATS = re.compile(
    r"(?i)(.*[^a-z])?rep(licate|eat|etition)?([^a-z].*)?|(trial|reading|seq).?(n|no|num|number)?"
)
_RECURS = 1.5  # readings for each subject and level, if the level is part of who the subject is
_SUBJECT, _TIME = "\0subject", "\0time"


def count_ties(
    owner: np.ndarray, arrays: dict[str, np.ndarray], rules: ColumnRules, tally: Tally
) -> None:
    """Of sorted readings that have a value, which is not the same as the one before."""
    time, codes = arrays[roles.WHEN], arrays.get(roles.EVENT, np.zeros(len(owner), np.int8))
    rows = np.flatnonzero((owner[1:] == owner[:-1]) & (time[1:] == time[:-1]))
    rows = rows[codes[rows] == codes[rows + 1]]
    differs = np.zeros(len(rows), bool)
    for column in rules.outcomes if len(rows) else ():
        differs |= abs(arrays[column][rows] - arrays[column][rows + 1]) > 0
    names = rules.codes.names if rules.codes else [""]
    for kind, own in ((_TIED, codes[rows[differs]]), (_ALL, codes)):
        counts = np.bincount(own)
        tally.update({(kind, names[at]): int(counts[at]) for at in np.flatnonzero(counts)})


def warnings_of_ties(source: Source, definition: Definition, tally: Tally) -> Iterator[str]:
    """The presets know their own tables."""
    rules, parts = definition.columns, [each for each in source.parts if each.shape.has_readings]
    tied = {name: count for (kind, name), count in tally.items() if kind == _TIED and count}
    common = sorted(name for name in tied if tied[name] >= _LEAST_SHARE * tally[_ALL, name])
    if source.read_options.preset or not tied:
        return
    if any(part.is_dataset for part in parts):
        has_labels = SAMPLES in rules.names or any(name.startswith(ARRAY) for name in rules.names)
        if len(parts) > 1 or (common and has_labels):
            yield Note(
                f"{sum(tied.values()):,} readings repeat another's subject and time.",
                "Each counts as a reading. If the files overlap, trim them. If a coordinate tells "
                f"them apart, add it to {flag('subject')}.",
            )
    elif common:
        if source.dask_frame is not None:  # whose parts have only the wanted columns
            whole = source.dask_frame.to_delayed()
            parts = [replace(part, data=whole[part.number]) for part in parts]
        yield from _told_apart(parts, rules, common)


def _told_apart(parts: list[SourcePart], rules: ColumnRules, codes: list[str]) -> Iterator[str]:
    """From the source's other columns, which are read only now."""
    options = rules.read_options
    rows = pd.concat(_first_rows(parts), ignore_index=True).fillna("")
    rows[_SUBJECT], same = rows.pop(options.subject) if options.subject else rows.index, [_SUBJECT]
    if options.time:
        times, visits = rows[options.time], rules.timing.visits
        as_read = {
            each: time
            for each in times.unique()
            if visits and (time := visits.time(each)) is not None
        }
        rows[_TIME], same = times.map(lambda each: as_read.get(each, each)), [*same, _TIME]
    if options.code:
        chosen = rows[options.code].isin([each.partition(" [")[0] for each in codes] + codes)
        rows, same = rows[chosen], [*same, options.code, *filter(None, [options.code_unit])]
    rows = rows[rows.duplicated(same, keep=False)]
    taken = {fold(name) for name in (options.code_value or "value", *options.values)}
    names = [name for name in rows if fold(name) not in taken and _may_label(name, rows)]
    named = dict(telling_apart(rows, same, names))
    which = f" of {listed(codes, 3)}" * bool(options.code)
    said = f"A subject's readings{which} at one time differ in"
    if options.time in named:
        labels = rows.groupby(same)[options.time].unique()
        yield (
            f"The labels {listed(max(labels, key=len))} are read as one time, and are pooled. If "
            f"they are different visits, give their times with {flag('visit_times')}."
        )
    elif FILE in named:
        yield (
            f"{said} their file, and are pooled. If each file numbers its own subjects, add a "
            f"column that names it, and give that as a second {flag('subject')}."
        )
    elif named:
        subject = getattr(options.subject, "parts", [options.subject])
        ids = " ".join(f"--subject {shlex.quote(name)}" for name in (*subject, *named))
        one_kind = " and ".join(flag("where", as_condition(*each)) for each in named.items())
        yield (
            f"{said} {listed(named)}, and are pooled. For one kind alone, give {one_kind}. If they "
            f"are of different subjects, give {ids}; for parts of one, as eyes, add --cluster "
            f"{shlex.quote(str(subject[-1]))}."
        )


def _may_label(name: str, rows: pd.DataFrame) -> bool:
    """It has a few levels, as sides do; or each stays with its subjects, as a site does."""
    if name in (_SUBJECT, _TIME):
        return False
    if _OF_REPEATS.fullmatch(name) and (
        "rep" in name.lower() or rows[name].str.fullmatch(r"[\d.]*").all()
    ):
        return False
    n_pairs = len(rows.drop_duplicates([_SUBJECT, name]))
    return may_qualify(name, rows[name]) or _RECURS * n_pairs <= len(rows)


def _first_rows(parts: list[SourcePart]) -> Iterator[pd.DataFrame]:
    """With every column, as text. Each of the first few parts has its share."""
    some = parts[:: -(-len(parts) // 20)]
    for part in some:
        options, wanted = part.shape.read_options, part.shape.wanted()
        most, data = _MOST_ROWS // len(some), part.computed().data
        try:
            chunk = next(
                read_piece(data, part.label, replace(wanted, rest=True), options, most), None
            )
        except InputError:  # a column that nobody asked for may be unreadable
            chunk = next(read_piece(data, part.label, wanted, options, most), None)
        if chunk is not None:
            chunk = meeting_conditions(chunk, part.shape)
            texts = {name: chunk.text(name).to_pandas() for name in chunk.table.column_names}
            yield pd.DataFrame(texts).assign(**{FILE: data.label if isinstance(data, File) else ""})
