"""Hand out a cohort's columns in blocks of whole subjects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._core.errors import InputError
from xmed._core.jobs import Job, Runner
from xmed._core.options import get_option
from xmed._core.plans import block_size, reading_size
from xmed._core.scratch import Scratch, ScratchArray, require_visible, scratch_folder
from xmed._study.arithmetic.blocks import subject_cuts
from xmed._study.slices import StoredSlice
from xmed._study.subjects import StoredSubjects

_HELD = np.ndarray | ScratchArray | StoredSlice
BySubject = ScratchArray | StoredSubjects


@dataclass(frozen=True)
class CohortColumns:
    """Columns along `obs`, or matrices of them, the first being time, cut between subjects."""

    columns: list[list[Any]]  # [block][column]: one of `_HELD`, or a delayed array
    rowsizes: list[ScratchArray]
    cuts: list[int]
    runner: Runner  # where the columns can be reached
    name_subject: Callable[[int], str]
    later_size: int | None = None  # of the blocks of later passes, if those are smaller

    @classmethod
    def of(
        cls, cohort: xr.Dataset, variables: Sequence[xr.Variable], runner: Runner, scratch: Scratch
    ) -> CohortColumns:
        rowsize = readable_rowsize(cohort, variables, runner)
        width = sum(each.size for each in variables) // cohort.sizes[layout.OBS]
        given = cohort.sizes[layout.OBS], runner, 24 + 8 * width
        size, later = reading_size(*given), block_size(*given)
        subjects, readings = subject_cuts(rowsize, size)
        arrays = [cohort.variables[layout.TIME], *variables]
        if runner.client is not None and not is_lazy(cohort, variables):
            runner = Runner(serial=True)  # so that the data stays out of the graph
        cut = (_cut(each, readings, runner.client is not None) for each in arrays)
        columns = [list(block) for block in zip(*cut, strict=True)]
        sizes = scratch.put(rowsize.astype(np.min_scalar_type(rowsize.max())))
        rowsizes = [sizes.part(start, stop) for start, stop in pairwise(subjects)]
        named = partial(_name_subject, cohort)
        return cls(columns, rowsizes, subjects, runner, named, later if later < size else None)

    def jobs(
        self, name: str, function: Callable[..., Any], by_subject: BySubject, *shared: Any
    ) -> list[Job]:
        """`function(columns, rowsize, its part of by_subject, *shared)` for each block."""
        jobs = []
        for columns, rowsize, (start, stop) in zip(
            self.columns, self.rowsizes, pairwise(self.cuts), strict=True
        ):
            delayed = [c for c in columns if not isinstance(c, _HELD)]
            held = [c if isinstance(c, _HELD) else None for c in columns]
            call = _BlockCall(function, held, rowsize, by_subject.part(start, stop), shared)
            jobs.append(Job(name, call, needs=delayed))
        return jobs


@dataclass(frozen=True)
class _BlockCall:
    function: Callable[..., Any]
    held: list[Any]  # None where Dask supplies the column
    rowsize: ScratchArray
    by_subject: BySubject
    shared: tuple[Any, ...]

    def __call__(self, *computed: np.ndarray) -> Any:
        supplied = iter(computed)
        columns = [next(supplied) if column is None else column for column in self.held]
        columns = [
            column if isinstance(column, np.ndarray) else column.load() for column in columns
        ]
        rowsize = self.rowsize.load().astype(np.int64, copy=False)
        return self.function(columns, rowsize, self.by_subject.load(), *self.shared)


def readable_rowsize(
    cohort: xr.Dataset, variables: Sequence[xr.Variable], runner: Runner
) -> np.ndarray:
    """Each subject's number of readings, if jobs can read the time and these variables."""
    rowsize = layout.checked_rowsize(cohort, before_reading=True)
    if cohort.variables[layout.TIME].dtype.kind not in "iuf":
        raise InputError(
            "The cohort's time is not a number. Build it with xmed.from_dataframe or "
            "xmed.from_xarray, or open it with xmed.open_cohort."
        )
    if not rowsize.any():
        raise InputError("The cohort has no readings. Check what was selected or read.")
    if is_lazy(cohort, variables):
        _require_store_visible(cohort, runner)
    return rowsize


def name_by_position(row: int) -> str:
    """For a screen, which holds no ids."""
    return f"the subject at position {row}"


def is_lazy(cohort: xr.Dataset, variables: Sequence[xr.Variable]) -> bool:
    from dask.base import is_dask_collection

    return any(map(is_dask_collection, (cohort.variables[layout.TIME], *variables)))


def _cut(variable: xr.Variable, bounds: list[int], on_cluster: bool) -> list[Any]:
    if on_cluster and (stored := layout.stored_array(variable)) is not None:
        return [StoredSlice(stored, *span) for span in pairwise(bounds)]
    if variable.chunks is None:
        values = variable.values
        return [values[start:stop] for start, stop in pairwise(bounds)]
    sizes = np.diff(bounds)
    rest = variable.shape[1:]
    array = variable.data.rechunk((tuple(sizes[sizes > 0].tolist()), *rest), method="tasks")
    chunks = iter(array.to_delayed().ravel())
    return [next(chunks) if size else np.empty((0, *rest), variable.dtype) for size in sizes]


def _name_subject(cohort: xr.Dataset, row: int) -> str:
    return f"subject {cohort[layout.SUBJECT][row : row + 1].values.tolist()[0]!r}"


def _require_store_visible(cohort: xr.Dataset, runner: Runner) -> None:
    # Zarr reads a chunk that it cannot find as a fill value, without complaint.
    sources = (cohort.encoding, cohort.variables[layout.TIME].encoding)
    encoding = next((each for each in sources if each.get("source")), None)
    if encoding is not None:
        require_visible(
            runner,
            encoding["source"],
            f"the store {encoding['source']}",
            "Put it on a file system or in a bucket that all of them can read.",
            **(encoding.get("storage_options") or {}),
        )


# --- Decide where a computation runs and whether its temporary data goes to disk.

_RECORD_BYTES = 32
_BYTES_IN_GRAPH = 2**20  # on a cluster, so that small data needs no shared file system
_BYTES_FROM_STORE = 2**23
_BYTES_IN_JOB = 2**26
_BYTES_FROM_MEMORY = 2**30


@dataclass
class Workspace:
    runner: Runner
    memory_bytes: int  # data up to this size stays in memory
    _cleanup: ExitStack
    _parent: str | None = None
    _folder: Scratch | None = None

    def scratch(self, n_readings: int, record_bytes: int = _RECORD_BYTES) -> Scratch:
        """The place for so many records."""
        if n_readings * record_bytes <= self.memory_bytes:
            return Scratch()
        if self._folder is None:
            self._folder = self._cleanup.enter_context(scratch_folder(self.runner, self._parent))
        return self._folder


@contextmanager
def workspace(cohort: xr.Dataset, variables: Sequence[xr.Variable]) -> Iterator[Workspace]:
    runner = Runner()
    limit = _BYTES_FROM_MEMORY
    if is_lazy(cohort, variables):
        limit = min(_BYTES_FROM_STORE, _RECORD_BYTES * (get_option("block_size") or 2**40))
    if runner.client is not None:
        limit = min(limit, _BYTES_IN_GRAPH)
    with ExitStack() as cleanup:
        yield Workspace(runner, limit, cleanup)


@contextmanager
def serial_workspace(folder: Scratch) -> Iterator[Workspace]:
    """For a whole test inside one job, with the scratch place of the computation around it."""
    with ExitStack() as cleanup:
        limit = _BYTES_FROM_MEMORY if folder.url is None else _BYTES_IN_JOB
        yield Workspace(Runner(serial=True), limit, cleanup, folder.url)
