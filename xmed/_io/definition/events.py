"""What events say of a subject: globs on their codes give flags and the origin."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells import as_text, matches, present, to_mask
from xmed._io.chunks import Chunk, fold
from xmed._io.definition import marks
from xmed._io.definition.log import DefinitionLog
from xmed._io.definition.marks import Occurrences
from xmed._io.options import ReadOptions

_PIECE = re.compile(r"\[!?[^\]]+\]|.", re.DOTALL)
_MOST_LISTED = 3
_WILDCARD = re.compile(r"[*?]|\[[^\]]+\]")


def patterns_by_mark(read_options: ReadOptions) -> dict[str, tuple[str, ...]]:
    by_mark = {marks.FLAGGED + name: patterns for name, patterns in read_options.flags.items()}
    if read_options.origin_event:
        by_mark[marks.ORIGIN_EVENT] = read_options.origin_event
    return by_mark


def has_wildcard(pattern: str) -> bool:
    return bool(_WILDCARD.search(pattern))


def glob_matches(codes: pa.Array, pattern: str, *, ignore_case: bool = False) -> np.ndarray:
    """As a shell matches names, in linear time. A code with brackets also matches itself."""
    expression = "(?s)^" + "".join(map(_translated, _PIECE.findall(pattern))) + "$"
    try:
        found = pc.match_substring_regex(codes, expression, ignore_case=ignore_case)
    except pa.ArrowInvalid:  # brackets that are no range, as in [z-a]
        return to_mask(pc.equal(codes, pattern))
    return to_mask(found) | to_mask(pc.equal(codes, pattern))


def _translated(piece: str) -> str:
    if len(piece) == 1:
        return {"*": ".*", "?": "."}.get(piece) or _escaped(piece)
    negated = piece[1] == "!" and len(piece) > 3
    members = (each if each == "-" else _escaped(each) for each in piece[1 + negated : -1])
    return "[" + "^" * negated + "".join(members) + "]"


def _escaped(character: str) -> str:
    return character if character.isalnum() else f"\\x{{{ord(character):x}}}"


def matching_rows(
    occurrences: Occurrences, by_mark: dict[str, tuple[str, ...]], log: DefinitionLog
) -> Iterator[tuple[str, np.ndarray]]:
    """For each mark that some row earns, which rows do."""
    rows: dict[str, np.ndarray] = {}
    for kind, cells in occurrences.codes.items():
        coded = cells.fill_null("").dictionary_encode()
        distinct, known = coded.dictionary, to_mask(pc.not_equal(coded.dictionary, ""))
        prefix = f"{occurrences.table}:" if occurrences.needs_table else ""
        log.codes.update(prefix + code for code in distinct.filter(known).to_pylist())
        for mark, patterns in by_mark.items():
            hits = np.zeros(len(distinct), bool)
            for pattern in patterns:
                own = _within_table(pattern, occurrences)
                found = known & (own is not None and glob_matches(distinct, own))
                log.matches |= {(pattern, kind, c) for c in distinct.filter(found).to_pylist()}
                hits |= found
            if hits.any():
                rows[mark] = hits[coded.indices.to_numpy()] | rows.get(mark, False)
    yield from rows.items()


def _within_table(pattern: str, occurrences: Occurrences) -> str | None:
    table, colon, rest = pattern.partition(":")
    if colon and occurrences.table and table.lower() == occurrences.table:
        return rest
    return None if occurrences.needs_table else pattern


def checked_matches(
    read_options: ReadOptions, log: DefinitionLog, notes: list[str]
) -> dict[str, str]:
    """For each mark, its patterns and the codes that they matched, in words."""
    words = {}
    for mark, patterns in patterns_by_mark(read_options).items():
        codes: set[str] = set()
        for pattern in patterns:
            found = {(kind, code) for each, kind, code in log.matches if each == pattern}
            if not found:
                raise _no_match(pattern, read_options, log.codes)
            kinds = sorted({kind for kind, _ in found})
            # One concept may be in several tables, but a source's code may be anything's number.
            tables = {kind.partition(" ")[0] for kind in kinds}
            by_chance = len(tables) > 1 and not all(kind.endswith(" concept") for kind in kinds)
            if len(kinds) > 1 and (has_wildcard(pattern) or by_chance):
                likely = min(kinds, key=lambda kind: not kind.endswith(" concept"))
                example = f"{likely.partition(' ')[0]}:{pattern}"
                advice = f" or start it with a table, as in {example!r}" * (len(tables) > 1)
                one_each = [f"{kind} {min(c for k, c in found if k == kind)}" for kind in kinds]
                notes.append(
                    Note(
                        f"{pattern!r} matches codes of several kinds: {listed(one_each)}.",
                        f"All of them count. If some are not meant, narrow it{advice}.",
                    )
                )
            codes |= {code for _, code in found}
        words[mark] = " or ".join(map(repr, patterns))
        if len(codes) > _MOST_LISTED:
            words[mark] += f" ({len(codes):,} codes)"
        elif codes != set(patterns):
            words[mark] += f" ({listed(sorted(codes))})"
    return words


def _no_match(pattern: str, read_options: ReadOptions, codes: Iterable[str]) -> InputError:
    known = pa.array(sorted(codes), pa.string())
    if not len(known):
        return InputError(f"The source has no table of events in which to look for {pattern!r}.")
    among = " among the rows that the conditions keep" if read_options.where else ""
    return InputError(
        f"No event{among} has a code that matches {pattern!r}. A pattern is for the whole code, "
        f"with * for any text. The nearest codes are {listed(_nearest(pattern, known), 8)}. "
        "Search codes and labels with xmed info --search."
    )


def _nearest(pattern: str, known: pa.Array) -> list[str]:
    for glob in (pattern, f"*{pattern}*", f"*{pattern.partition(':')[2] or pattern}*"):
        if (found := glob_matches(known, glob, ignore_case=True)).any():
            return known.filter(found).to_pylist()
    plain = _WILDCARD.sub("", pattern).lower()
    triples = {plain[at : at + 3] for at in range(len(plain))}

    def likeness(code: str) -> tuple[int, int]:
        code = code.lower()
        return sum(t in code for t in triples), sum(map(str.__eq__, plain, code))

    ranked = sorted(known.to_pylist(), key=likeness, reverse=True)[:5]
    return [code for code in ranked if 2 * likeness(code)[0] >= likeness(ranked[0])[0]]


# --- Covariates from codes with no time, as in MEDS. What each is depends on all of the source.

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


def log_timeless(chunk: Chunk, log: DefinitionLog) -> None:
    columns = {CODE: chunk[CODE], NUMBER: present(chunk[NUMBER]), TEXT: chunk[TEXT]}
    groups = pa.table(columns).group_by(CODE, use_threads=False)
    found = DefinitionLog()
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
    log: DefinitionLog, asked: Sequence[str], named: Sequence[str], notes: list[str]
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


def _possible(log: DefinitionLog) -> dict[str, Timeless]:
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


def _parts(family: str, codes: list[str], log: DefinitionLog) -> dict[str, Timeless]:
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
