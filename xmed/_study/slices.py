"""Go through variables along the subjects in slices, so that the client never holds one whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.layout import stored_array
from xmed._core.jobs import Job, Runner
from xmed._core.scratch import ScratchArray

SLICE = 1_000_000


def over_slices(
    wanted: Sequence[tuple[xr.Variable, Callable[[np.ndarray, int], Any]]],
) -> list[list]:
    """For each variable, `function(values, position of the first)` of each of its slices.

    The lazy ones' slices are their chunks, which one round of jobs reads.
    """
    jobs = [
        job for variable, function in wanted if variable.chunks for job in _jobs(variable, function)
    ]
    done = iter(Runner().run("subjects", jobs) if jobs else ())
    return [
        list(islice(done, len(variable.chunks[0])))
        if variable.chunks
        else [function(values, at) for at, values in in_slices(variable.values)]
        for variable, function in wanted
    ]


def _jobs(variable: xr.Variable, function: Callable[[np.ndarray, int], Any]) -> list[Job]:
    spans = list(pairwise(accumulate(variable.chunksizes[variable.dims[0]], initial=0)))
    if (array := stored_array(variable)) is not None:
        return [Job("subjects", _on_stored, function, StoredSlice(array, *own)) for own in spans]
    chunks = zip(spans, variable.data.to_delayed(), strict=True)
    return [Job("subjects", function, start, needs=[chunk]) for (start, _), chunk in chunks]


def _on_stored(function: Callable[[np.ndarray, int], Any], rows: StoredSlice) -> Any:
    return function(rows.load(), rows.start)


@dataclass(frozen=True)
class StoredSlice:
    """Rows of a store's array. A job that reads them itself is sent no data by other tasks."""

    array: Any
    start: int
    stop: int

    def load(self) -> np.ndarray:
        return self.array[self.start : self.stop]


def in_slices(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    return [(at, values[at : at + SLICE]) for at in range(0, max(len(values), 1), SLICE)]


class Factorized(NamedTuple):
    codes: Any  # an array, perhaps in scratch; -1 where a value is missing
    levels: pd.Index

    @classmethod
    def of(cls, values: np.ndarray, _: int = 0) -> Factorized:
        codes, levels = pd.factorize(values.astype(object) if values.dtype.kind in "TU" else values)
        return cls(codes.astype(_code_type(levels)), pd.Index(levels))

    def among(self, merged: pd.Index) -> np.ndarray:
        """What turns its codes into positions among the `merged` levels."""
        return np.append(merged.get_indexer(self.levels), -1).astype(_code_type(merged))


def _code_type(levels: Any) -> np.dtype:
    return np.min_scalar_type(-1 - len(levels))


def merged_levels(parts: Sequence[Factorized]) -> pd.Index:
    """Sorted, and without the empty text."""
    merged = parts[0].levels.append([each.levels for each in parts[1:]]).unique()
    if merged.dtype.kind == "O":
        merged = merged[merged != ""]
    return merged[np.argsort(merged.astype(str) if "mixed" in merged.inferred_type else merged)]


def joined_codes(parts: Sequence[Factorized]) -> tuple[np.ndarray, pd.Index]:
    merged = merged_levels(parts)
    return np.concatenate([each.among(merged)[each.codes] for each in parts]), merged


def level_codes(variable: xr.DataArray) -> tuple[np.ndarray, pd.Index]:
    """Each subject's position among the sorted levels (-1 if missing), and the levels."""
    return joined_codes(over_slices([(variable.variable, Factorized.of)])[0])


@dataclass(frozen=True)
class SubjectColumn:
    """A float for each subject, in slices in scratch."""

    parts: list[ScratchArray]
    numbers: list[ScratchArray] | None = None  # if the parts hold codes: what each one's stand for

    def load(self, start: int, stop: int) -> np.ndarray:
        found = []
        for at, part in enumerate(self.parts):
            if start < len(part) and stop > 0:
                own = part.part(max(start, 0), min(stop, len(part))).load()
                found.append(own if self.numbers is None else self.numbers[at].load()[own])
            start, stop = start - len(part), stop - len(part)
        return found[0] if len(found) == 1 else np.concatenate(found)
