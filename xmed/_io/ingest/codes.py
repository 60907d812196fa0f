"""The table of codes of an event cohort. Readings in different units are different outcomes."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.crossover import IN_PERIOD
from xmed._cohort.definition import Note, without_lone_baselines
from xmed._core.errors import InputError, listed, unknown_name
from xmed._io import chunks as roles
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition.events import patterns_by_mark
from xmed._io.definition.qualifiers import QUALIFIER
from xmed._io.files import read_file
from xmed._io.ingest.evidence import Evidence, event_labels
from xmed._io.options import ReadOptions, flag
from xmed._io.source import Source

# Positions for rows that are not kept as readings.
UNCHOSEN = -1  # another outcome: it still counts as a subject's first reading
NO_OUTCOME = -2
_JOINT = "\x1f"


@dataclass(frozen=True)
class Codes:
    names: list[str]
    labels: list[str]
    units: list[str]
    keys: pa.Array  # code and unit, joined
    positions: np.ndarray  # along `names`, for each key
    # Blank rows in an odd unit go with the usual outcome, but a baseline only with its own.
    baseline_positions: np.ndarray

    def positions_of(self, chunk: Chunk) -> np.ndarray:
        keys = pc.binary_join_element_wise(*event_labels(chunk), _JOINT)
        positions = self.baseline_positions if roles.UNMET in chunk else self.positions
        at = pc.index_in(keys, self.keys).fill_null(-1)  # only rows that are left out have others
        return np.append(positions, np.int32(NO_OUTCOME))[at.to_numpy()]

    def chosen_keys(self) -> Iterator[tuple[list[str], int]]:
        """Each code and unit of an outcome that is read, and its position."""
        for key, position in zip(self.keys.to_pylist(), self.baseline_positions, strict=True):
            if position >= 0:
                yield key.split(_JOINT, 1), position


def count_codes(owner: np.ndarray, code: np.ndarray, value: np.ndarray, count: int) -> np.ndarray:
    """Two rows: for each code, its readings that are not missing, and the subjects with one."""
    measured = ~np.isnan(value) & (code >= 0)
    pairs = np.sort(owner[measured] * count + code[measured])
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]  # np.unique hashes, which is far slower here
    return np.stack([np.bincount(at, minlength=count) for at in (code[measured], pairs % count)])


def code_counts(cohort: xr.Dataset) -> np.ndarray:
    """`count_codes` of an event cohort. Selecting subjects drops the stored counts."""
    if layout.CODE_READINGS in cohort.variables:
        return np.stack([cohort[layout.CODE_READINGS], cohort[layout.CODE_SUBJECTS]])
    cohort = without_lone_baselines(cohort)
    edges = np.cumsum([0, *layout.checked_rowsize(cohort)])
    cuts = np.unique([*np.searchsorted(edges, range(0, edges[-1], 2**22)), len(edges) - 1])
    counts = np.zeros((2, cohort.sizes[layout.CODES]), np.int64)
    for first, last in itertools.pairwise(cuts):
        span = slice(edges[first], edges[last])
        owner = np.repeat(np.arange(first, last), np.diff(edges[first : last + 1]))
        code, value = (cohort[name][span].values for name in (layout.CODE, layout.VALUE))
        counts += count_codes(owner, code, value, counts.shape[1])
    return counts


def settle_codes(found: Evidence, source: Source, notes: list[str]) -> Codes:
    keys = list(source.arrangement.kinds or found.event_rows)
    read_options, pooled = source.read_options, _pooled_units(keys, found, source)
    numbers: dict[str, Counter[str]] = defaultdict(Counter)  # by code, then unit
    for code, unit in sorted(found.event_rows.keys() & pooled.keys()):
        numbers[code][pooled[code, unit]] += found.event_numbers[code, unit]
    named: dict[tuple[str, str], str] = {}
    own: dict[tuple[str, str], str] = {}
    outcomes: dict[str, tuple[str, str]] = {}  # from a name to its code and shown unit
    for code, counts in numbers.items():
        measured = list(+counts)
        if measured or source.preset.keeps_codes_without_numbers:
            names = _names_by_unit(code, measured or list(counts)[-1:], found, outcomes)
            usual = max(names, key=counts.__getitem__)
            named |= {(code, unit): names.get(unit, names[usual]) for unit in counts}
            own |= {(code, unit): name for unit, name in names.items()}
    chosen = _chosen(outcomes, found, source)
    _note_mixed_units(chosen, outcomes, notes)
    if not chosen:
        raise InputError("No code in the source has any numbers.")
    if not read_options.values and (bare := sorted(set(numbers) - {code for code, _ in named})):
        use = " They serve only flags and the origin." if patterns_by_mark(read_options) else ""
        said = f"Left out {len(bare):,} codes that never have a number."
        notes.append(Note(said, f"They are {listed(bare, 10)}.{use}"))
    labels = read_labels(source, [outcomes[name][0] for name in chosen])
    order = {name: position for position, name in enumerate(chosen)}

    def positions(names: dict[tuple[str, str], str]) -> np.ndarray:
        of_keys = (names.get((key[0], pooled[key])) if key in pooled else None for key in keys)
        return np.array([order.get(n, UNCHOSEN) if n else NO_OUTCOME for n in of_keys], np.int32)

    return Codes(
        names=chosen,
        labels=[labels.get(outcomes[name][0], "") for name in chosen],
        units=[outcomes[name][1] for name in chosen],
        keys=pa.array([_JOINT.join(key) for key in keys]),
        positions=positions(named),
        baseline_positions=positions(own),
    )


def _pooled_units(
    keys: list[tuple[str, str]], found: Evidence, source: Source
) -> dict[tuple[str, str], str]:
    """For each code and unit as it is written, with its qualifiers, the unit that it is read as."""
    same, met, pooled = source.read_options.same_units, set(), {}
    for key in keys:
        if (unit := source.arrangement.kinds.get(key, key[1])) is None:
            continue
        parts = unit.split(QUALIFIER)
        shown = found.unit_texts.get(unit, unit)
        parts = [shown] if shown in (*same, *same.values()) else parts
        pooled[key] = QUALIFIER.join(same.get(part, part) for part in parts)
        met.update(parts)
    for spelling in same.keys() - met:
        raise unknown_name("unit", spelling, sorted(met - {""}))
    return pooled


def _names_by_unit(
    code: str, units: list[str], found: Evidence, outcomes: dict[str, tuple[str, str]]
) -> dict[str, str]:
    """The outcome's name for each unit of a code. Also enters them in `outcomes`."""
    parts = [found.unit_texts.get(unit, unit).split(QUALIFIER) for unit in units]
    differing = [at for at, own in enumerate(zip(*parts, strict=False)) if len(set(own)) > 1]
    shown = [", ".join(filter(None, (own[at] for at in differing or [0]))) for own in parts]
    blank = "no unit" if differing in ([], [0]) else "unspecified"
    names = {}
    for unit, text, own in zip(units, shown, parts, strict=True):
        if shown.count(text) > 1 and found.unit_texts.get(unit, unit) != unit:
            text = own[0] = f"{text}, {unit}"
        name = code if len(units) == 1 else f"{code} [{text or blank}]"
        while name in outcomes:
            name += "_"
        outcomes[name] = (code, own[0])
        names[unit] = name
    return names


def _chosen(outcomes: dict[str, tuple[str, str]], found: Evidence, source: Source) -> list[str]:
    values = source.read_options.values
    if not values or (values == (found.names.get(roles.RESULT),) and values[0] not in outcomes):
        return sorted(outcomes)
    chosen: set[str] = set()
    for value in values:
        exact = {name for name, (code, _) in outcomes.items() if value in (name, code)}
        close = exact or {name for name in outcomes if fold(name) == fold(value)}
        if not close:  # the description, as a store accepts it
            labels = read_labels(source, [code for code, _ in outcomes.values()])
            close = {name for name, (code, _) in outcomes.items() if labels.get(code) == value}
        if not close:
            raise unknown_name("code with numbers", value, outcomes)
        chosen |= close
    return sorted(chosen)


def _note_mixed_units(
    chosen: list[str], outcomes: dict[str, tuple[str, str]], notes: list[str]
) -> None:
    split = [name for name in chosen if name != outcomes[name][0]]
    split = [name for name in split if not IN_PERIOD.fullmatch(name)]  # as a crossover should be
    if split:
        notes.append(
            Note(
                "Codes with readings in more than one unit, or of more than one kind, are kept "
                "apart.",
                f"There is one outcome for each: {listed(split, 6)}. Pool two spellings of one "
                f"unit with {flag('same_units')}, and convert other units in the source.",
            )
        )


# --- The descriptions of codes, such as MEDS's codes.parquet or OMOP's CONCEPT table.


def descriptions(source: Source) -> Iterator[tuple[pa.Array, pa.Array]]:
    """Codes and their labels, some at a time: a whole vocabulary has millions."""
    dictionary, given = source.arrangement.dictionary, source.read_options
    plain = ReadOptions(
        encoding=given.encoding, stray_quotes="text", storage_options=given.storage_options
    )
    for file in dictionary.files:
        for chunk in read_file(file, Wanted((dictionary.code,), (dictionary.label,)), plain, None):
            yield chunk.text(dictionary.code), chunk.text(dictionary.label).fill_null("")


def read_labels(source: Source, codes: Sequence[str]) -> dict[str, str]:
    labels, wanted = dict(source.labels), pa.array(codes, pa.string())
    for known, texts in descriptions(source):
        used = pc.and_(pc.is_in(known, wanted), pc.not_equal(texts, ""))
        labels.update(
            zip(known.filter(used).to_pylist(), texts.filter(used).to_pylist(), strict=True)
        )
    return labels
