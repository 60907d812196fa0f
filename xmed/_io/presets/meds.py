"""The Medical Event Data Standard: one stream of coded events, in shards."""

from __future__ import annotations

import json
import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells import present, to_mask
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition import marks
from xmed._io.definition.events import CODE, NUMBER, TEXT, log_timeless
from xmed._io.files import File, locate
from xmed._io.options import ReadOptions
from xmed._io.presets.record import (
    Arrangement,
    Dictionary,
    Preset,
    StandardEvents,
    asked_of_subjects,
    files_of_table,
    limits_in_text,
    qualified,
)

_BIRTH, _BIRTH_CODE = "birth", "MEDS_BIRTH"
_NUMBER, _TEXT, _UNIT = "numeric_value", "text_value", "unit"


@dataclass(frozen=True)
class _Shard(StandardEvents):
    """Timeless codes, and the birth code, describe the subject."""

    modifiers: tuple[str, ...] = ()

    def wanted(self) -> Wanted:
        read_options = self.read_options
        given = {read_options.code_value, read_options.code_unit} - {_NUMBER}  # which is optional
        required = (*self._named("subject", "time", "code"), *filter(None, given))
        return self._wanted(required, False, _NUMBER, _TEXT, _UNIT, *self.modifiers)

    def spared_rows(self, chunk: Chunk, column: str) -> np.ndarray:
        untimed = ~present(self._cells(chunk, str(self.read_options.time)))
        return untimed | self._born(chunk) | super().spared_rows(chunk, column)

    def _born(self, chunk: Chunk) -> np.ndarray:
        codes = chunk.text(str(self.read_options.code))
        born = pc.or_(pc.equal(codes, _BIRTH_CODE), pc.starts_with(codes, f"{_BIRTH_CODE}//"))
        return to_mask(born)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            shaped, columns = self._event_columns(chunk)
            columns.setdefault(roles.RESULT, pa.nulls(len(chunk), pa.float64()))
            if _UNIT in chunk:
                columns.setdefault(roles.UNIT, chunk[_UNIT])
            if self.modifiers:
                unit = columns.get(roles.UNIT, pa.nulls(len(chunk)))
                columns[roles.UNIT] = qualified(unit, [chunk.text(n) for n in self.modifiers])
            if _TEXT in chunk:
                value, sides = limits_in_text(chunk[_TEXT], columns[roles.RESULT])
                columns |= {roles.RESULT: value, roles.SIDE: pa.array(sides)}
            shaped = shaped.with_columns(columns)
            timed, born = present(shaped[roles.WHEN]), self._born(chunk)
            yield shaped.keep(timed & ~born)
            if (timed & born).any():
                yield from self._births(shaped.keep(timed & born))
            if not timed.all():
                yield from self._timeless(chunk.keep(~timed), ~born[~timed])

    def _births(self, births: Chunk) -> Iterator[Chunk]:
        read_options = self.read_options
        asked = asked_of_subjects(read_options, [_BIRTH])
        targets = [roles.COVARIATE + name for name in asked if fold(name) == _BIRTH]
        targets += [roles.ORIGIN] if read_options.origin_column in (_BIRTH, _BIRTH_CODE) else []
        columns = {roles.ID: births[roles.ID], **dict.fromkeys(targets, births[roles.WHEN])}
        yield replace(births.with_columns(columns), names={roles.ORIGIN: _BIRTH}, header=[_BIRTH])
        self.log.marks.add(marks.BIRTH)
        yield marks.marked(births, marks.BIRTH, births[roles.WHEN])

    def _timeless(self, chunk: Chunk, is_covariate: np.ndarray) -> Iterator[Chunk]:
        subjects = self._with_roles(chunk, {})
        yield subjects
        number, code = str(self.read_options.code_value), chunk.text(str(self.read_options.code))
        columns = {
            roles.ID: subjects[roles.ID],
            CODE: code,
            NUMBER: chunk[number] if number in chunk else pa.nulls(len(chunk)),
            TEXT: chunk.text(_TEXT),
        }
        rows = subjects.with_columns(columns).keep(is_covariate & to_mask(pc.not_equal(code, "")))
        log_timeless(rows, self.log)
        yield rows


def _arrange(pieces: list[Any], read_options: ReadOptions) -> Arrangement:
    files = [data for data in pieces if isinstance(data, File)]
    metadata = [file for file in files if posixpath.dirname(file.url).endswith("/metadata")]
    roots = sorted({file.url.rpartition("/data/")[0] for file in files} - {""})
    described = _descriptions(roots, read_options)
    # A whole dataset may also hold labels for prediction tasks.
    whole = tuple({url.rsplit("/", 2)[0] + "/" for url in (*described, *(f.url for f in metadata))})
    if whole:
        shards = tuple(root + "data/" for root in whole)
        pieces = [f for f in files if f.url.startswith(shards) or not f.url.startswith(whole)]
    read = {*pieces, *files_of_table(metadata, "codes")} if files else set()
    unread = [file.url.rsplit("/", 2) for file in files if file not in read]
    remarks = [f"Not read: {listed('/'.join(parts[-2:]) for parts in unread)}."] * bool(unread)
    taken = (read_options.code_unit or _UNIT, read_options.code)
    modifiers = {name for names in described.values() for name in names if name not in taken}
    return Arrangement(
        [(pieces, _Shard(read_options, joined=True, modifiers=tuple(sorted(modifiers))))],
        "MEDS events",
        Dictionary(files_of_table(metadata, "codes"), "code", "description"),
        other_inputs=list(described),
        remarks=remarks,
    )


def _descriptions(roots: list[str], read_options: ReadOptions) -> dict[str, list[str]]:
    """Each dataset.json, with the columns that it says are part of a code's meaning."""
    found = {}
    for url in (f"{root}/metadata/dataset.json" for root in roots):
        fs, path = locate(url, read_options.storage_options)
        if fs.isfile(path):
            try:
                names = json.loads(fs.cat_file(path)).get("code_modifier_columns") or []
                found[url] = [names] if isinstance(names, str) else [str(each) for each in names]
            except (OSError, ValueError, AttributeError, TypeError) as error:
                raise InputError(f"Cannot read {url} as MEDS's JSON object: {error}") from None
    return found


MEDS = Preset(
    {"subject": "subject_id", "time": "time", "code": "code", "code_value": _NUMBER},
    _arrange,
    # Most codes are diagnoses, drugs and transfers, which have nothing to test.
    keeps_codes_without_numbers=False,
)
