"""Globs on the codes of events, for flags and the origin."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.notes import Note
from xmed._core.errors import InputError, listed
from xmed._io.cells.labels import to_mask
from xmed._io.definition import marks
from xmed._io.definition.log import StudyLog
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
    occurrences: Occurrences, by_mark: dict[str, tuple[str, ...]], log: StudyLog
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


def checked_matches(read_options: ReadOptions, log: StudyLog, notes: list[str]) -> dict[str, str]:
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
