"""Covariates from codes with no time, as in MEDS. What each is depends on all of the source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.notes import Note
from xmed._core.errors import listed
from xmed._io import chunks as roles
from xmed._io.cells.labels import as_text, matches, present, to_mask
from xmed._io.chunks import Chunk, fold
from xmed._io.definition.log import StudyLog

CODE, NUMBER, TEXT = "timeless code", "timeless number", "timeless text"
PRESENT, ABSENT = "present", "absent"
_JOINT = "//"
_MOST = 200
_BOUND = r"^([<>\x{2264}\x{2265}]=? *-?\d+(\.\d+)?|\d+\+)$"


@dataclass(frozen=True)
class Timeless:
    """A covariate: its codes, each with the level that it stands for or None for its text."""

    levels: dict[str, str | None]
    kind: Literal["number", "level", "presence"] = "level"
    # DEMO//SEX//F and DEMO//RACE//W are one covariate only if no subject has both.
    only_if_mixed: str | None = None  # the covariate that this one is a part of
    has_parts: bool = False  # all of its codes are in such parts


def log_timeless(chunk: Chunk, log: StudyLog) -> None:
    columns = {CODE: chunk[CODE], NUMBER: present(chunk[NUMBER]), TEXT: chunk[TEXT]}
    groups = pa.table(columns).group_by(CODE, use_threads=False)
    found = StudyLog()
    sums = [(NUMBER, "count"), (NUMBER, "any"), (TEXT, "min"), (TEXT, "max")]
    for row in groups.aggregate(sums).to_pylist():
        code = row[CODE]
        found.timeless_rows[code] = row[f"{NUMBER}_count"]
        if row[f"{NUMBER}_any"]:
            found.timeless_numbers.add(code)
        if row[f"{TEXT}_min"] is not None:
            found.timeless_texts[code] = {row[f"{TEXT}_min"], row[f"{TEXT}_max"]}
    log.absorb(found)


def settle_timeless(
    log: StudyLog, asked: Sequence[str], named: Sequence[str], notes: list[str]
) -> tuple[dict[str, Timeless], list[str]]:
    """The covariates to make, and the names of all that could be. `named` are made in any case."""
    possible, chosen = _possible(log), {}
    if not asked:
        rows = {n: sum(log.timeless_rows[c] for c in each.levels) for n, each in possible.items()}
        ranked = sorted(possible, key=lambda name: (-rows[name], name))
        chosen = {name: possible[name] for name in sorted(ranked[:_MOST])}
        if rest := ranked[_MOST:]:
            notes.append(
                Note(
                    f"Kept only the {_MOST} commonest timeless codes as covariates.",
                    f"Left out {listed(rest, 3)}. Name those that you need with --covariate "
                    "(covariates=).",
                )
            )
    folded = {fold(name): name for name in possible}
    for name in (*asked, *named):
        own = name if name in possible else folded.get(fold(name))
        if own is not None:
            chosen.pop(own, None)
            chosen[name if name in asked else own] = Timeless(
                possible[own].levels, possible[own].kind
            )
        elif name in log.timeless_rows:
            chosen[name] = Timeless({name: PRESENT}, "presence")
    return chosen, list(possible)


def _possible(log: StudyLog) -> dict[str, Timeless]:
    families: dict[str, list[str]] = defaultdict(list)
    for code in sorted(log.timeless_rows.keys() - log.timeless_numbers):
        families[code.partition(_JOINT)[0]].append(code)
    possible: dict[str, Timeless] = {}
    for name, codes in families.items():
        if codes == [name] and name not in log.timeless_texts:
            possible[name] = Timeless({name: PRESENT}, "presence")
            continue
        parts = _parts(name, codes, log)
        has_parts = sum(len(part.levels) for part in parts.values()) == len(codes)
        levels = {code: code.partition(_JOINT)[2] or None for code in codes}
        possible |= {name: Timeless(levels, has_parts=has_parts), **parts}
    return possible | {code: Timeless({code: None}, "number") for code in log.timeless_numbers}


def _parts(family: str, codes: list[str], log: StudyLog) -> dict[str, Timeless]:
    """DEMO//SEX, from the code DEMO//SEX//F or from the code DEMO//SEX with the text F."""
    levels: dict[str, dict[str, str | None]] = defaultdict(dict)
    varied = {code for code in codes if len(log.timeless_texts.get(code, ())) > 1}
    for code in codes:
        stem, _, last = code.rpartition(_JOINT)
        if _JOINT in stem and code not in varied:
            levels[stem][code] = last
        elif stem and code in log.timeless_texts:
            levels[code][code] = None
    all_long = all(code.count(_JOINT) > 1 for code in codes)
    return {
        name: Timeless(own, only_if_mixed=None if all_long or name in varied else family)
        for name, own in levels.items()
    }


def _numbers(chunk: Chunk) -> pa.Array:
    """An age such as >89 stands in the text, with no number beside it."""
    is_bound = matches(chunk[TEXT], _BOUND) & ~present(chunk[NUMBER])
    return (
        pc.if_else(is_bound, chunk[TEXT], as_text(chunk[NUMBER]))
        if is_bound.any()
        else chunk[NUMBER]
    )


def as_covariates(chunk: Chunk, covariates: dict[str, Timeless]) -> Iterator[Chunk]:
    """A chunk of timeless rows as chunks of its subjects and of each covariate."""
    yield chunk.with_columns({roles.ID: chunk[roles.ID]})
    coded = chunk[CODE].dictionary_encode()
    for column, timeless in covariates.items():
        at = pc.index_in(coded.dictionary, pa.array(list(timeless.levels))).take(coded.indices)
        own = chunk.keep(to_mask(at.is_valid()))
        if len(own):
            levels = pa.array(list(timeless.levels.values()), pa.string()).take(at.drop_null())
            cells = _numbers(own) if timeless.kind == "number" else pc.coalesce(levels, own[TEXT])
            yield own.with_columns({roles.ID: own[roles.ID], column: cells})
