"""Many outcomes as a few (obs, outcome) matrices, and a lazy matrix as many columns.

A store keeps thousands of columns side by side in one array. Each column remembers in its
`encoding` where it came from, so that work on many of them is done on that array.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS

_IN_STACK = "xmed_in_stack"


@dataclass(frozen=True, eq=False, repr=False)
class _InStack:
    stack: Any
    position: int
    column_name: str  # Dask's, which changes with the values

    def __deepcopy__(self, memo: object) -> _InStack:
        return self


class Run(NamedTuple):
    """Neighbouring variables, and the lazy matrix that has them as its columns, if one does."""

    variables: list[Hashable]
    stack: Any | None


def unstacked(stack: Any, attrs: Sequence[dict[Any, Any]]) -> list[xr.Variable]:
    """The columns of a Dask matrix. Slicing it would take ten times as long."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
    from dask.task_spec import Task, TaskRef

    graph, meta = stack.__dask_graph__(), np.empty(0, stack.dtype)
    places = ((block, at) for block, width in enumerate(stack.chunks[1]) for at in range(width))
    columns = []
    for position, ((block, at), own) in enumerate(zip(places, attrs, strict=True)):
        name = f"xmed-column-{position}-{stack.name}"
        tasks = {
            (name, row): Task((name, row), _column, TaskRef((stack.name, row, block)), at)
            for row in range(stack.numblocks[0])
        }
        layers = {**graph.layers, name: MaterializedLayer(tasks)}
        needs = {**graph.dependencies, name: {stack.name}}
        data = da.Array(HighLevelGraph(layers, needs), name, stack.chunks[:1], meta=meta)
        encoding = {_IN_STACK: _InStack(stack, position, name)}
        columns.append(xr.Variable((OBS,), data, own, encoding, fastpath=True))
    return columns


def _column(block: np.ndarray, at: int) -> np.ndarray:
    return block[:, at].copy()


def runs_of(cohort: xr.Dataset, variables: Sequence[Hashable]) -> Iterator[Run]:
    """The variables in order, in runs that are columns of one stack or of none."""
    places = {name: _place(cohort.variables[name]) for name in variables}
    for _, run in itertools.groupby(variables, lambda n: id(getattr(places[n], "stack", None))):
        names = list(run)
        found = [place for name in names if (place := places[name])]
        if not found:
            yield Run(names, None)
            continue
        positions = np.array([place.position for place in found])
        in_step = (np.diff(positions) == 1).all()
        chosen = slice(int(positions[0]), int(positions[-1]) + 1) if in_step else positions
        yield Run(names, found[0].stack[:, chosen])


def _place(variable: xr.Variable) -> _InStack | None:
    place = variable.encoding.get(_IN_STACK)
    return place if place and variable.chunks and variable.data.name == place.column_name else None


def as_matrices(cohort: xr.Dataset, variables: Sequence[Hashable]) -> Iterator[Any]:
    """NumPy or Dask matrices whose columns, end to end, are the variables' cells in C order."""
    for names, stack in runs_of(cohort, variables):
        if stack is not None:
            yield stack
            continue
        for name in names:
            variable = cohort.variables[name]
            if variable.ndim == 1:
                yield variable.data[:, None]
            else:
                yield _flattened(variable.transpose(OBS, ...).data)


def _flattened(data: Any) -> Any:
    shape = (data.shape[0], int(np.prod(data.shape[1:])))
    if data.ndim == 2 or not hasattr(data, "dask") or not data.size:
        return data.reshape(shape)
    # Cells of a chunk are neighbours in C order if the dimensions before its last cut are single.
    last_cut = max(axis for axis in range(data.ndim) if axis < 2 or data.numblocks[axis] > 1)
    return data.rechunk(dict.fromkeys(range(1, last_cut), 1)).reshape(shape)
