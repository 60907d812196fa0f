"""Keep a screen's finished outcomes in a folder, so that it can resume.

Each `rows-*.json` has the rows of one job, by the outcomes' positions. Each `hits-*.json` has the
outcome's position, a range of its resamples, and those of them that reached its statistic.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from xmed._core.checkpoint import CheckpointFolder
from xmed._core.splitmix import random_words
from xmed._screen.blocks import Common, DealtOutcomes, Posed, WideOutcomes
from xmed._screen.rows import ScreenRow, Tested
from xmed._study.cautions import Caution
from xmed._study.outcomes import Outcome
from xmed._study.slices import SLICE
from xmed._study.subjects import Subjects


class ScreenCheckpoint(CheckpointFolder):
    stamp, newest, of_what = "xmed_screen_checkpoint_version", 1, "a screen"

    @property
    def settings(self) -> dict[str, Any]:
        """Of the run that began it, if one has."""
        return dict(self.manifest["run"]) if self.manifest else {}

    def claim(self, run: Mapping[str, Any]) -> None:
        plain = json.loads(json.dumps(run, default=_plain))
        self.claim_for(plain, lambda key, stored: plain[key] == stored.get(key))

    def rows(self) -> dict[int, ScreenRow]:
        return {int(at): _as_row(*row) for own in self._kept("rows") for at, row in own.items()}

    def keep_rows(self, rows: Mapping[int, ScreenRow]) -> None:
        """But not those that are unfinished."""
        if done := {at: _as_list(row) for at, row in rows.items() if row.is_finished}:
            self._keep("rows", done)

    def hits(self) -> Iterator[tuple[int, range, list[int]]]:
        return ((at, range(start, stop), hits) for at, start, stop, hits in self._kept("hits"))

    def keep_hits(self, position: int, resamples: range, hits: list[int]) -> None:
        self._keep("hits", [position, resamples.start, resamples.stop, hits])

    def _keep(self, kind: str, content: Any) -> None:
        self.write(f"{kind}-{uuid.uuid4().hex}.json", json.dumps(content, default=_plain).encode())

    def _kept(self, kind: str) -> Iterator[Any]:
        for name in self.names():
            try:
                if name.startswith(f"{kind}-"):
                    yield json.loads(self.read(name))
            except ValueError:
                continue  # torn by a crash of the machine; it is computed again


def _plain(given: Any) -> Any:
    return given.tolist() if isinstance(given, np.generic | np.ndarray) else str(given)


def _as_list(row: ScreenRow) -> list[Any]:
    found = None if row.found is None else [row.found.cells, [*map(astuple, row.found.cautions)]]
    return [row.subjects, row.n_observations, row.n_incomplete, found, row.reason, row.n_unpaired]


def _as_row(subjects: list[int], n: int, n_incomplete: int, found: Any, *rest: Any) -> ScreenRow:
    tested = found and Tested(found[0], [Caution(*each) for each in found[1]])
    return ScreenRow(np.array(subjects), n, n_incomplete, tested, *rest)


# --- Fingerprints of the data: sums of hashes, which no cutting into blocks changes.


def fingerprints(common: Common, block: DealtOutcomes | WideOutcomes, *chunks: Any) -> list[int]:
    found = {each.position: _of_outcome(each) for each in block.posed(chunks, common)}
    return [found[position] for position in range(len(found))]


def _of_outcome(posed: Posed) -> int:
    if (study := posed.study) is None:
        return posed.n_readings
    jobs = study.source.jobs("fingerprint", _of_readings, study.subjects.stored(study.scratch))
    return sum(study.runner.run("fingerprint", jobs)) % 2**64


def _of_readings(columns: list[np.ndarray], rowsize: np.ndarray, table: np.ndarray) -> int:
    word = _hashed(table["rank"], table["group"]).repeat(rowsize)
    used = (table["group"] >= 0).repeat(rowsize) & ~np.isnan(columns[1])
    return int(_hashed(word[used], *(column[used] for column in columns)).sum())


def _hashed(keys: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    word = keys.astype(np.uint64)
    for column in columns:  # zeros and NaNs have several patterns of bits
        word = random_words(word, np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    return word


def describe_data(
    outcomes: Sequence[Outcome], of_outcomes: list[int], subjects: Subjects, common: Common
) -> dict[str, Any]:
    roles, n, total = common.roles, len(subjects.group), 0
    columns = [each.values for each in roles.of_subjects if each.values]
    for start in range(0, n, SLICE):
        rows = np.arange(start, min(start + SLICE, n))
        strata = [subjects.strata.codes[rows]] if subjects.strata else []
        total += int(_hashed(rows, *strata, *(c.load(start, rows[-1] + 1) for c in columns)).sum())
    return {
        "outcomes": _digest([each.name for each in outcomes]),
        "data or groups": _digest([of_outcomes, total % 2**64, roles.labels]),
        "kinds of covariate": [[c.kind, c.n_levels] for c in (*roles.covariates, *roles.changing)],
    }


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
