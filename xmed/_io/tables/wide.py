"""Wide tables: stacking the columns, and accounting for those that are left."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells import as_text, is_numeric, is_text, map_distinct, markless, read_cell
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.dates import (
    DATE,
    HYPHEN,
    NUMBER,
    Visit,
    check_bare_m,
    count_kinds,
    given_visits,
    kind_of,
    label_key,
    read_visit,
    times_in_words,
)
from xmed._io.options import ReadOptions, flag
from xmed._io.tables.long import Long


class Wide(Long):
    """A row for each subject and a column for each time."""

    def wanted(self) -> Wanted:
        return self._wanted((self.read_options.subject,) if self.read_options.subject else (), True)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        count, headings = 0, None
        for chunk in map(self._cleaned, chunks):
            subjects = self._with_roles(chunk, {})
            ids = subjects[roles.ID] if self.read_options.subject else np.arange(len(chunk)) + count
            columns = {name: subjects[name] for name in subjects.table.column_names}
            subjects = subjects.with_columns({**columns, roles.ID: ids})
            count += len(chunk)
            unclaimed = self._unclaimed(chunk)
            headings = headings or read_headings(unclaimed, self.read_options, chunk.source)
            notes = [*chunk.notes, *self._notes(chunk, headings)]
            yield replace(subjects, notes=notes, remarks=headings.remarks)
            yield _stacked(chunk, subjects, headings)

    def _notes(self, chunk: Chunk, headings: Headings) -> list[str]:
        """A column headed "screening" or "bili_end" may hold readings, but names no time."""
        used = dict.fromkeys(c.heading for each in headings.outcomes.values() for c in each)
        names, notes = [fold(name) for name in headings.outcomes], []
        is_named = any(name in fold(heading) for heading in used for name in names)
        if not is_named and self.read_options.values and len(headings.series) > 1:
            asked = listed(headings.outcomes)
            notes.append(f"No heading names {asked}, so read {listed(used)} as it.")
        word, start = _patterns(names)
        left_out = []
        for heading in (each for each in self._unclaimed(chunk) if each not in used):
            text = fold(heading)
            # With no name in the headings, nothing tells the outcome's columns from the others.
            suspect = not is_named or start.match(text)
            if word.search(text) or (suspect and count_kinds(chunk[heading])[NUMBER]):
                left_out.append(heading)
        every = f"They are {listed(left_out, 20)}. " * (len(left_out) > 3)
        note = Note(
            f"Left out columns whose headings are not times: {listed(left_out, 3)}.",
            f"{every}If they hold readings, give their times with {flag('visit_times')}.",
        )
        return notes + [note] * bool(left_out)


def _patterns(names: list[str]) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """For a heading that has one of the names as a word, and for one that starts with any."""
    name = "(?:" + "|".join(map(re.escape, names)) + r")(?!(?<=\d)\d)"  # IL12 is not IL1
    return re.compile(rf"(?<![a-z\d]){name}(?![a-z])"), re.compile(f"{name}|baseline")


def _stacked(chunk: Chunk, subjects: Chunk, headings: Headings) -> Chunk:
    outcomes = {
        name: {(column.time, column.repeat): column.heading for column in columns}
        for name, columns in headings.outcomes.items()
    }
    slots = list(dict.fromkeys(slot for columns in outcomes.values() for slot in columns))
    row = np.tile(np.arange(len(chunk)), len(slots))
    at = np.repeat(np.arange(len(slots)), len(chunk))
    times = pa.array([time for time, _ in slots])
    table = {roles.ID: subjects[roles.ID].take(row), roles.WHEN: times.take(at)}
    for name, columns in outcomes.items():
        cells = [chunk[columns[s]] if s in columns else pa.nulls(len(chunk)) for s in slots]
        numeric = all(map(is_numeric, cells))
        cells = [each.cast(pa.float64(), safe=False) if numeric else _text(each) for each in cells]
        table[roles.OUTCOME + name] = pa.concat_arrays(cells)
        if len(outcomes) == 1:
            table[roles.HEADING] = pa.array([columns[slot] for slot in slots]).take(at)
    return replace(
        subjects,
        table=pa.table(table),
        rows=chunk.rows_at(row),
        names={**subjects.names, roles.WHEN: "time"},
        units={**subjects.units, roles.WHEN: headings.unit or ""},
        gaps=True,
    )


def _text(cells: pa.Array) -> pa.Array:
    """A column that is to lie among text, whose decimal mark must not change its numbers."""
    if pa.types.is_floating(cells.type):
        return map_distinct(cells.cast(pa.float64()), markless, pa.string())
    return cells if is_text(cells) else as_text(cells)


# --- Which columns of a wide table hold an outcome, and the time that each heading names.

_NUMBERED = re.compile(r"(\D*?)[ _.]*(\d[\d.,]*)")
# After a name that ends in a digit, the time needs a separator: IL12.0 is not IL1 at 2.0.
_AFTER_NAME = re.compile(r"(?!(?<=\d)\d)(?:[ _.]*-(?=\D|\d{4}-)|[ _.]*)(.+)")
_SHORT_WORD = re.compile(r"(?:(?<=[a-z])[a-z]|(?<=[A-Z])[A-Z])[ _.-]*\d")
_BIOBANK_FIELD = re.compile(r"(?:[fns][._]|[fx]|.*_f)?\d+")
_VISIT_AND_REPEAT = re.compile(r"-?i?(\d+)(?:[._]a?(\d+))?")


def read_headings(headings: Sequence[str], read_options: ReadOptions, source: str) -> Headings:
    names, given = read_options.values or ("value",), given_visits(read_options.visit_times)
    folded = {heading: fold(heading) for heading in headings}
    having = _by_name(folded, names)
    outcomes = {name: _named(_beside(name, having[fold(name)]), given, name) for name in names}
    series = ""
    if len(names) == 1:
        (name,) = names
        if outcomes[name]:  # the user may give a time to a column of any name
            own = {column.heading for column in outcomes[name]}
            others = {h: text for h, text in folded.items() if text in given and h not in own}
            outcomes[name] += _columns(others, given, name)
        else:
            outcomes[name], series = _unnamed(folded, given)
            outcomes[name] = _one_baseline(outcomes[name])
    for name, columns in outcomes.items():
        if not columns:
            raise InputError(
                f"No columns of {source} are times of {name!r}. Head them with times (0, 6, 12) "
                f"or with the value's name and a time ({name}_0, {name}_6), or give their times "
                f"with {flag('visit_times')}. Found: {listed(headings, 20)}."
            )
    _refuse_uncoded(outcomes, given)
    return replace(on_one_scale(outcomes, read_options.time_unit), series=series)


def _refuse_uncoded(outcomes: dict[str, list[Column]], given: dict[str, float | Visit]) -> None:
    """If some numbers are codes of visits, the others are unlikely to be times."""
    plain = [c.heading for each in outcomes.values() for c in each if isinstance(c.time, str)]
    if plain and any(kind_of(label) == NUMBER for label in given):
        raise InputError(
            f"The numbers in {listed(plain)} were given no times, unlike others. Add them to "
            f"{flag('visit_times')}."
        )


def _by_name(headings: dict[str, str], names: Sequence[str]) -> dict[str, dict[str, str]]:
    """The headings that start or end with each name, in one pass even for thousands of names."""
    found: dict[str, dict[str, str]] = {fold(name): {} for name in names}
    lengths = set(map(len, found))
    for heading, text in headings.items():
        for end in found.keys() & {each for n in lengths for each in (text[:n], text[-n:])}:
            found[end][heading] = text
    return found


def _beside(name: str, headings: dict[str, str]) -> dict[str, str]:
    """The rest of each heading that starts or ends with the name."""
    name = fold(name)
    found = {}
    for heading, text in headings.items():
        if text.startswith(name) and (rest := _AFTER_NAME.fullmatch(text, len(name))):
            # A letter that runs on makes another name: hbd1 is not hb on day 1, though hbD1 is.
            if not _SHORT_WORD.match(heading.strip(), len(name)):
                found[heading] = rest[1]
        elif text.endswith(name) and (rest := re.fullmatch(r"(.+?)[ _.-]+", text[: -len(name)])):
            found[heading] = rest[1]
    return found


def _named(texts: dict[str, str], given: dict[str, float | Visit], name: str) -> list[Column]:
    """Those of an outcome's columns that name times, or else are numbered as hb_v1, hb_v2 are."""
    return _one_baseline(_columns(texts, given, name)) or _series(texts, given)[0]


def _unnamed(headings: dict[str, str], given: dict[str, float | Visit]) -> tuple[list[Column], str]:
    """Headings that are times by themselves, or else one series such as t1, t2 and its start."""
    timed = _columns(headings, given, "")
    labelled = {
        column.heading: column.time
        for column in timed
        if isinstance(column.time, Visit) and headings[column.heading] not in given
    }
    codes = {heading: visit for heading, visit in labelled.items() if visit.is_code}
    baselines = {heading for heading, visit in labelled.items() if visit.unit is None}
    if any(isinstance(column.time, str) for column in timed):
        # Beside bare numbers, "baseline" or "d1" may be any other measure of the subject.
        doubtful = {*codes, *baselines}
        return [column for column in timed if column.heading not in doubtful], ""
    if len(timed) > len(codes) + len(baselines) or _are_visits(list(codes.values()), baselines):
        return timed, ""
    return _series(headings, given)


def _series(texts: dict[str, str], given: dict[str, float | Visit]) -> tuple[list[Column], str]:
    """The one numbered series, if there is just one, and how its headings start."""
    series: dict[str, dict[str, str]] = {}
    for heading, text in texts.items():
        if found := _NUMBERED.fullmatch(text):
            stem, minus = found[1].removesuffix("-"), "-" * found[1].endswith("-")
            series.setdefault(stem, {})[heading] = minus + found[2]
    long = [stem for stem, each in series.items() if len(each) > 1]
    return (_columns(series[long[0]], given, ""), long[0]) if len(long) == 1 else ([], "")


def _are_visits(codes: list[Visit], baselines: set[str]) -> bool:
    """bl, m3, y1 are visits. y1, y2 is a numbered series, and h1, w1, h2, w2 are two."""
    units = {code.unit for code in codes}
    if len(units) < 2:
        return bool(units and baselines)
    days = [code.measured_in("day") for code in codes]
    parallel = set(Counter(code.amount for code in codes).values()) == {len(units)}
    return days == sorted(days) and (bool(baselines) or not parallel)


def _columns(texts: dict[str, str], given: dict[str, float | Visit], name: str) -> list[Column]:
    """The columns whose text, a heading or the rest of one, is a time."""
    mapped = {
        heading: given[key]
        for heading, text in texts.items()
        for key in (text, label_key(heading))
        if key in given
    }
    columns = [Column(heading, time, -at) for at, (heading, time) in enumerate(mapped.items(), 1)]
    rest = {heading: text for heading, text in texts.items() if heading not in mapped}
    if repeats := _visits_with_repeats(rest, name):
        return columns + [replace(c, time=given.get(str(c.time), c.time)) for c in repeats]
    for heading, text in _without_hyphens(rest).items():
        time = given.get(text, text if kind_of(text) in (NUMBER, DATE) else read_visit(text))
        if time is not None:
            columns.append(Column(heading, time))
    return columns


def _visits_with_repeats(texts: dict[str, str], name: str) -> list[Column]:
    """UK Biobank's field.visit.repeat, in which 1.0 and 1.1 are two readings at visit 1."""
    found = {h: each for h, text in texts.items() if (each := _VISIT_AND_REPEAT.fullmatch(text))}
    pairs = {heading: (int(each[1]), int(each[2] or 0)) for heading, each in found.items()}
    marked = any("i" in each[0] for each in found.values())
    if not name or not (marked or (found and all(each[2] for each in found.values()))):
        return []
    if not marked and not _BIOBANK_FIELD.fullmatch(fold(name)):
        # Under any other name they are decimals, unless each visit has the same few repeats.
        visits, repeats = ({pair[at] for pair in pairs.values()} for at in (0, 1))
        counted = min(repeats) <= 1 and max(repeats) - min(repeats) + 1 == len(repeats)
        whole = len(visits) > 1 and len(pairs) == len(visits) * len(repeats)
        if not (counted and whole and (1 < len(repeats) < 10 or repeats == {0})):
            return []
    return [Column(heading, str(visit), repeat) for heading, (visit, repeat) in pairs.items()]


def _without_hyphens(texts: dict[str, str]) -> dict[str, str]:
    """Each text, less a hyphen that is not a minus sign.

    Time runs left to right: hb-0, hb-6 counts up from 0, and day-7, day-1 or hb-6, hb6 from below.
    """
    unsigned, sizes = {}, []
    for heading, text in texts.items():
        # A hyphen that follows a separator, as in hb_-6, is always a minus sign.
        joined = text.startswith("-") and fold(heading)[: -len(text)][-1:].isalnum()
        bare = text[1:] if joined else HYPHEN.sub(" ", text)
        visit = read_visit(bare)
        if kind_of(text) == DATE or not (visit.unit if visit else kind_of(bare) == NUMBER):
            continue
        if bare == text:
            return texts
        unsigned[heading] = bare
        sizes.append(visit.measured_in("day") if visit else number_in(bare))
    counts_down = len(sizes) > 1 and all(a > b for a, b in itertools.pairwise(sizes))
    return texts if counts_down else texts | unsigned


def _one_baseline(columns: list[Column]) -> list[Column]:
    """Beside a column at time 0, one called baseline is a copy of it or is at some other time."""
    others = [column for column in columns if column.time != Visit(0, None)]
    times = (column.time for column in others if not column.repeat)
    if any((t.amount if isinstance(t, Visit) else number_in(str(t))) == 0 for t in times):
        return others
    return columns if others else []


# --- Put the times that a wide table's headings name on one scale.


@dataclass(frozen=True)
class Column:
    heading: str
    time: str | float | Visit  # text is a number or date, to be read as a cell would be
    repeat: int = 0  # tells apart readings at one time


@dataclass(frozen=True)
class Headings:
    """Each outcome's columns. Their times are all text, or else all numbers in `unit`."""

    outcomes: dict[str, list[Column]]
    unit: str | None
    remarks: list[str]
    series: str = ""  # the start of numbered headings that do not have the outcome's name


def number_in(text: str) -> float:
    return read_cell(text, "," if "," in text and "." not in text else ".")[0]


def on_one_scale(outcomes: dict[str, list[Column]], time_unit: str | None) -> Headings:
    columns = [column for each in outcomes.values() for column in each]
    visits = {c.heading: c.time for c in columns if isinstance(c.time, Visit)}
    texts = {c.heading: c.time for c in columns if isinstance(c.time, str)}
    check_bare_m(visits, time_unit)
    unit = _unit(visits, time_unit)
    dated = any(kind_of(text) == DATE for text in texts.values())
    if dated and len(texts) == len(columns):
        return Headings(_distinct(outcomes), None, [])
    unitless = {h: text for h, text in texts.items() if dated or (unit and number_in(text) != 0)}
    if unitless and (dated or not time_unit):
        other = next(column.heading for column in columns if column.heading not in texts)
        advice = "Rename them" if dated else f"Name their unit with {flag('time_unit')}"
        raise InputError(
            f"The headings {listed(unitless)} are not on the same scale of time as {other!r}. "
            f"{advice}, or give their times with {flag('visit_times')}."
        )

    def number(time: str | float | Visit) -> float:
        if isinstance(time, Visit):
            return time.measured_in(unit)
        return number_in(time) if isinstance(time, str) else time

    if len(texts) < len(columns):
        outcomes = {n: [replace(c, time=number(c.time)) for c in cs] for n, cs in outcomes.items()}
    outcomes = _distinct(outcomes)
    times = [(c.heading, number(c.time)) for each in outcomes.values() for c in each]
    remark = f"Headings were read as times: {times_in_words(times, unit)}."
    plain = all(texts.get(column.heading) == column.heading for column in columns)
    return Headings(outcomes, unit, [] if plain else [remark])


def _unit(visits: dict[str, Visit], time_unit: str | None) -> str | None:
    """Durations are measured in days, but codes such as m03, m06 keep their own numbers."""
    timed = [visit for visit in visits.values() if visit.unit]
    if not timed or time_unit:
        return time_unit if timed else None
    if any(not visit.is_code for visit in timed):
        return "day"
    return Counter(visit.unit for visit in timed).most_common(1)[0][0]


def _distinct(outcomes: dict[str, list[Column]]) -> dict[str, list[Column]]:
    for columns in outcomes.values():
        seen: dict[tuple[object, int], str] = {}
        for column in columns:
            first = seen.setdefault((column.time, column.repeat), column.heading)
            if first != column.heading:
                raise InputError(
                    f"Columns {first!r} and {column.heading!r} are the same time. Give their "
                    f"times with {flag('visit_times')}, which may be the same."
                )
    return outcomes
