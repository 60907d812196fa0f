"""Work out which subject each reading of a CF ragged dataset belongs to."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xmed._core.errors import InputError
from xmed._io.formats.cf_values import values_of

_COUNT_NAMES = ("rowsize", "row_size")


@dataclass
class Ragged:
    """Either `counts` or `index` ties each sample dimension to the dimension of subjects."""

    instance: Hashable
    counts: dict[Hashable, np.ndarray] = field(default_factory=dict)
    index: dict[Hashable, Hashable] = field(default_factory=dict)
    structure: set[Hashable] = field(default_factory=set)  # the variables that say so
    notes: list[str] = field(default_factory=list)

    @property
    def samples(self) -> list[Hashable]:
        return [*self.counts, *self.index]


def find_ragged(dataset: xr.Dataset, source: str) -> Ragged | None:
    flat = {name: each for name, each in dataset.variables.items() if each.ndim == 1}
    counted = [name for name, each in flat.items() if "sample_dimension" in each.attrs]
    counted = counted or [name for name in flat if str(name).lower() in _COUNT_NAMES]
    if counted:
        ragged = Ragged(flat[counted[0]].dims[0], structure=set(counted))
        for name in counted:
            if flat[name].dims == (ragged.instance,):
                counts = _counts(flat[name], name, source)
                ragged.counts[_sample_dim(dataset, name, counts, source, ragged.notes)] = counts
        return ragged
    for name, each in flat.items():
        if instance := each.attrs.get("instance_dimension"):
            if instance not in dataset.sizes:  # no variable uses it, so xarray dropped it
                raise InputError(f"{name!r} of {source} points to a lost dimension {instance!r}.")
            return Ragged(instance, index={each.dims[0]: name}, structure={name})
    return None


def _filled(variable: xr.Variable, fill: int) -> np.ndarray:
    values = values_of(variable)
    return np.where(values.missing, fill, values.array.astype(np.float64))


def _counts(variable: xr.Variable, name: Hashable, source: str) -> np.ndarray:
    counts = _filled(variable, 0) if variable.dtype.kind in "iuf" else np.array([-1])
    if (counts < 0).any() or (counts % 1).any():
        raise InputError(f"{name!r} of {source} should count readings, but holds other values.")
    return counts.astype(np.int64)


def _sample_dim(
    dataset: xr.Dataset, name: Hashable, counts: np.ndarray, source: str, notes: list[str]
) -> Hashable:
    variable, total = dataset.variables[name], int(counts.sum())
    declared = variable.attrs.get("sample_dimension")
    if declared not in variable.dims and (declared in dataset.sizes or (declared and not total)):
        return declared
    fitting = [d for d, size in dataset.sizes.items() if size == total and d not in variable.dims]
    if len(fitting) != 1:
        raise InputError(
            f"{name!r} of {source} counts {total:,} readings, but its sample_dimension attribute "
            f"({declared!r}) does not name their dimension. Set it to the right one."
        )
    if declared:
        notes.append(
            f"{source} breaks the CF conventions: the sample_dimension of {name!r} is "
            f"{declared!r}. Used {fitting[0]!r}, the one dimension of {total:,} readings."
        )
    return fitting[0]


def owners(dataset: xr.Dataset, ragged: Ragged, dim: Hashable, span: slice) -> np.ndarray:
    """The subject of each position in `span`, or -1 where there is none."""
    count = dataset.sizes[ragged.instance]
    if dim in ragged.index:
        found = _filled(dataset.variables[ragged.index[dim]][span], -1)
    else:
        ends = np.cumsum(ragged.counts[dim])
        found = np.searchsorted(ends, np.arange(span.start, span.stop), "right")
    return np.where((found >= 0) & (found < count), found, -1).astype(np.int64)


def lines_up(ragged: Ragged, dim: Hashable, time_dim: Hashable) -> bool:
    """Ocean archives give each variable its own dimension: a cast has it at all depths or none."""
    if dim == time_dim:
        return True
    if dim not in ragged.counts or time_dim not in ragged.counts:
        return False
    counts = ragged.counts[dim]
    return bool(((counts == 0) | (counts == ragged.counts[time_dim])).all())


def aligned(
    variable: xr.Variable, ragged: Ragged, time_dim: Hashable, span: slice, owner: np.ndarray
) -> tuple[xr.Variable, np.ndarray]:
    """The variable's cells within a span of the time's dimension, and where in it they go."""
    if variable.dims == (time_dim,):
        return variable[span], np.ones(len(owner), bool)
    own, times = ragged.counts[variable.dims[0]], ragged.counts[time_dim]
    has = (own[owner] > 0) & (owner >= 0)
    if not has.any():
        return variable[:0], has
    first = int(has.argmax())
    start = span.start + first - int((times - own)[: owner[first]].sum())
    return variable[start : start + int(has.sum())], has
