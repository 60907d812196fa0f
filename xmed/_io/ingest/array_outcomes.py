"""Put the outcomes that have dimensions of their own in the cohort's order of readings."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._core.errors import InputError
from xmed._core.jobs import Runner
from xmed._core.scratch import Scratch
from xmed._io import chunks as roles
from xmed._io.definition.rules import Definition
from xmed._io.formats.cf import (
    ARRAY,
    ArrayOutcome,
    are_positions,
    array_outcomes,
    rows_from,
    viewed,
)
from xmed._io.formats.cf_layouts import find_layout
from xmed._io.ingest.naming import Named
from xmed._io.source import Source
from xmed._io.store.arrays import Rearranger, block_sizes
from xmed._io.store.cohorts import save_variable
from xmed._io.store.pending import PendingStore


def array_roles(definition: Definition) -> list[str]:
    """The outcome columns that hold positions in place of values."""
    rules = definition.columns
    return [r for r in rules.outcomes if ARRAY + r.removeprefix(roles.OUTCOME) in rules.names]


@dataclass(frozen=True)
class _Share:
    """What one part of the source gives of an outcome."""

    outcome: ArrayOutcome
    own_dims: tuple[Hashable, ...]  # in the order of the first part
    rows: np.ndarray  # of the cohort
    positions: np.ndarray  # among the part's readings

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (*self.outcome.reading_dims, *self.own_dims)

    @property
    def is_in_file(self) -> bool:
        """Xarray has no public way to ask this of a variable that Dask does not hold."""
        return not self.outcome.variable.chunks and not self.outcome.variable._in_memory


class _Cells:
    """The dimensions and coordinates of the outcomes, which all parts must agree on."""

    def __init__(self, source: Source, named: Mapping[str, Named]) -> None:
        self._source, self._named = source, named
        self._taken = {each.name for each in named.values()} | layout.RESERVED
        self._first: dict[str, ArrayOutcome] = {}
        self._labelled: dict[str, set[Hashable]] = {}  # each outcome's coordinates along its cells
        self._coordinates: dict[Hashable, tuple[xr.Variable, ArrayOutcome]] = {}  # and whose first
        self._of_one_file: set[Hashable] = set()  # scalar coordinates that the files disagree on

    def shares(self, positions: Mapping[str, np.ndarray]) -> Iterator[tuple[str, _Share]]:
        """By role. A share's file is open until the next share is asked for."""
        for role, each in positions.items():
            if not are_positions(each):
                raise InputError(
                    f"{self._named[role].name!r} has dimensions of its own in some of the files, "
                    "but not in others. Give it the same in all."
                )
        for part in self._source.parts if positions else ():
            if part.shape.is_lookup or not part.is_dataset:
                continue
            found = {role: rows_from(each, part.number) for role, each in positions.items()}
            with viewed(part.data, part.label, part.shape.read_options) as view:
                arrays = array_outcomes(view, find_layout(view))
                for name, outcome in arrays.items():
                    if (role := roles.OUTCOME + name) in found:
                        self._require_alike(role, outcome)
                        own_dims = tuple(self._first[role].own_sizes)
                        yield role, _Share(outcome, own_dims, *found[role])

    def _require_alike(self, role: str, outcome: ArrayOutcome) -> None:
        first = self._first.setdefault(role, outcome)
        for dim, _ in first.own_sizes.items() ^ outcome.own_sizes.items():
            raise self._other_cells(role, dim, outcome, first)
        # Outcomes from different files share the cohort's dimensions too.
        for other in self._first.values():
            for dim, size in outcome.own_sizes.items():
                if other.own_sizes.get(dim, size) != size:
                    raise self._other_cells(role, dim, outcome, other)
        own = outcome.coordinates()
        for name, each in own.items():
            known, other = self._coordinates.setdefault(name, (each, outcome))
            if each.ndim and not known.ndim:
                self._coordinates[name] = each, outcome
            elif each.ndim and not each.broadcast_equals(known):
                raise self._other_cells(role, name, outcome, other)
        labelled = {name for name, each in own.items() if each.ndim}
        for name in labelled ^ self._labelled.setdefault(role, labelled):
            raise self._other_cells(role, name, outcome, first)
        for name, (known, _) in self._coordinates.items():
            if not known.ndim and not (name in own and known.equals(own[name])):
                self._of_one_file.add(name)
        if np.result_type(first.dtype, outcome.dtype) != first.dtype:
            raise InputError(
                f"{self._named[role].name!r} is in single precision in {first.view.source}, but "
                f"in double in {outcome.view.source}. Give the files one type."
            )

    def _other_cells(
        self, role: str, name: Hashable, outcome: ArrayOutcome, other: ArrayOutcome
    ) -> InputError:
        return InputError(
            f"{self._named[role].name!r} has other cells in {outcome.view.source} than "
            f"{other.key!r} has in {other.view.source}: {name!r} differs. Align the files first, "
            "as with xarray.open_mfdataset, and give xmed that Dataset."
        )

    def dims(self, role: str) -> list[str]:
        return [layout.OBS, *map(self._free, self._first[role].own_sizes)]

    def attrs(self, role: str) -> dict[str, Any]:
        return self._first[role].attrs | self._named[role].attrs

    def coordinates(self) -> dict[str, xr.Variable]:
        return {
            self._free(name): xr.Variable(
                tuple(map(self._free, each.dims)), each.data, each.attrs, fastpath=bool(each.ndim)
            )
            for name, (each, _) in self._coordinates.items()
            if each.ndim or name not in self._of_one_file
        }

    def _free(self, name: Hashable) -> str:
        return self._free(f"{name}_") if str(name) in self._taken else str(name)


def held_arrays(
    source: Source, named: Mapping[str, Named], positions: Mapping[str, np.ndarray]
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The outcomes by name, and their coordinates. What is in Dask or a file stays there."""
    cells = _Cells(source, named)
    pieces: dict[str, list[tuple[Any, np.ndarray, np.ndarray]]] = {role: [] for role in positions}
    for role, share in cells.shares(positions):
        is_lazy = share.outcome.variable.chunks or share.is_in_file
        data, at = (_lazy if is_lazy and not share.outcome.view.is_copy else _loaded)(share)
        pieces[role].append((data, share.rows, at))
    outcomes = {
        named[role].name: xr.Variable(
            cells.dims(role), _joined(own, len(positions[role])), cells.attrs(role)
        )
        for role, own in pieces.items()
    }
    return outcomes, cells.coordinates()


def _loaded(share: _Share) -> tuple[np.ndarray, np.ndarray]:
    """An array along (reading, ...), and where the share's rows are in it."""
    outcome = share.outcome
    values = outcome.variable.compute().transpose(*share.dims).values
    chosen = values[np.unravel_index(share.positions, outcome.reading_shape)]
    return outcome.decoder(chosen), np.arange(len(chosen))


def _lazy(share: _Share) -> tuple[Any, np.ndarray]:
    import dask.array as da

    outcome, variable = share.outcome, share.outcome.variable
    sizes = dict(zip(variable.dims, block_sizes(variable), strict=True))
    data = variable.chunk(sizes, name=f"xmed-open-{uuid.uuid4().hex}").transpose(*share.dims).data
    data = data.map_blocks(outcome.decoder, meta=np.empty((0,) * data.ndim, outcome.dtype))
    if len(outcome.reading_dims) == 1:
        return data, share.positions
    # Each run of times is flattened alone, so that no chunk has to be joined to another.
    runs = [data.blocks[:, at] for at in range(data.numblocks[1])]
    flat = da.concatenate([run.reshape(-1, *run.shape[2:]) for run in runs])
    subject, time = np.unravel_index(share.positions, outcome.reading_shape)
    edges = np.cumsum([0, *data.chunks[1]])
    run = np.searchsorted(edges, time, "right") - 1
    return flat, edges[run] * len(data) + subject * np.diff(edges)[run] + time - edges[run]


def _joined(pieces: list[tuple[Any, np.ndarray, np.ndarray]], n_rows: int) -> Any:
    """A row that no piece has is NaN."""
    arrays = [data for data, _, _ in pieces]
    starts = np.cumsum([0, *map(len, arrays)])
    index = np.full(n_rows, starts[-1])
    for start, (_, rows, at) in zip(starts, pieces, strict=False):
        index[rows] = start + at
    if (index == starts[-1]).any():
        arrays.append(np.full((1, *arrays[0].shape[1:]), np.nan, arrays[0].dtype))
    whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)  # lazy if any is
    return whole if np.array_equal(index, np.arange(len(whole))) else whole[index]


def store_arrays(
    source: Source,
    named: Mapping[str, Named],
    positions: Mapping[str, np.ndarray],
    pending: PendingStore,
    runner: Runner,
    scratch: Scratch,
) -> None:
    cells = _Cells(source, named)
    rearrangers: dict[str, Rearranger] = {}
    for role, share in cells.shares(positions):
        outcome = share.outcome
        if role not in rearrangers:
            shape = (len(positions[role]), *outcome.own_sizes.values())
            dims, attrs = cells.dims(role), cells.attrs(role)
            array = pending.add(named[role].name, dims, shape, outcome.dtype, attrs)
            rearrangers[role] = Rearranger(array, scratch)
        rows = np.full(outcome.reading_shape, -1)
        rows.flat[share.positions] = share.rows
        # Workers can reach neither this process's memory, nor a file that xmed has not checked.
        shared = outcome.variable.chunks or (outcome.view.is_stored and not outcome.view.is_copy)
        reader = runner if shared else Runner(serial=True)
        rearrangers[role].add(outcome.variable, share.dims, rows, reader, outcome.decoder)
    for rearranger in rearrangers.values():
        rearranger.write(runner)
    for name, coordinate in cells.coordinates().items():
        save_variable(pending, name, coordinate, coordinate=True)
