"""Work out how a dataset lays out its readings: ragged, on a grid, or along samples."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xmed._core.errors import InputError, listed
from xmed._io.formats.cf_variables import ID_NAMES, View, values_of
from xmed._io.options import flag

_SUBJECT_DIMS = (*ID_NAMES, "patient", "station", "trajectory", "traj", "profile")
_MEMBER_DIMS = ("member", "member_id", "realization", "ensemble", "ens", "number", "run")
_SAMPLE_DIMS = ("obs", "time", "visit")


@dataclass(frozen=True)
class Layout:
    """A grid has two `dims`, of subjects and of times. The others have one, of readings."""

    dims: tuple[Hashable, ...]
    time: Hashable
    ragged: Ragged | None = None
    ids: Hashable | None = None  # the variable that gives each sample's subject


def find_layout(view: View) -> Layout:
    if ragged := find_ragged(view.dataset, view.source):
        sampled = [n for dim in ragged.samples for n in view.on(dim) if n not in ragged.structure]
        time = view.time(sampled)
        view.require_dims(time, [{dim} for dim in ragged.samples], "one time for each reading")
        return Layout(view.variable(time).dims, time, ragged)
    return _samples(view) or _grid(view)


def layout_of_subjects(view: View) -> Layout:
    """A table of covariates: the variables along the dimension of its ids. It has no time."""
    if view.read_options.subject is None:
        raise InputError(f"Name the ids of {view.source} with {flag('covariate_key')}.")
    key = view.find(view.read_options.subject)
    if len(dims := view.variable(key).dims) != 1:
        raise InputError(f"The ids {key!r} of {view.source} must run along one dimension.")
    return Layout(dims, None, ids=key)


def lone_subject_dim(data: xr.Dataset, subject: str | None) -> Hashable | None:
    """The dimension of the subjects, if an outcome with cells has just one of them."""
    dims = [dim for each in data.values() if each.ndim > 2 for dim in each.dims]
    if subject is None:
        named = [*_called(dims, _SUBJECT_DIMS), *_called(dims, _MEMBER_DIMS)]
    else:
        named = [dim for dim in dims if subject in data.variables and data[subject].dims == (dim,)]
    return named[0] if named and data.sizes[named[0]] == 1 else None


def _samples(view: View) -> Layout | None:
    """Subjects and times that run along one dimension, as the rows of a table do."""
    read_options = view.read_options
    ids = [*view.with_id_role(), *_called(list(view.dataset.variables), _SUBJECT_DIMS)]
    for key in ids if read_options.subject is None else [view.find(read_options.subject)]:
        dims = view.variable(key).dims
        if len(dims) != 1:
            continue
        if read_options.time is not None:
            time = view.find(read_options.time)
            if view.variable(time).dims == dims and (read_options.subject or _repeats(view, key)):
                return Layout(dims, time, ids=key)
            continue
        own = [name for name in view.on(*dims) if name != key]
        could_order = any(
            view.variable(n).dtype.kind in "iufmM" or view.holds_dates(n) for n in own
        )
        if could_order and _repeats(view, key) and not _has_time_across(view, dims):
            return Layout(dims, view.time(own), ids=key)
    return None


def _repeats(view: View, key: Hashable) -> bool:
    ids = view.cells(key, view.variable(key))[0].drop_null()
    return len(ids.unique()) < len(ids)


def _has_time_across(view: View, dims: tuple[Hashable, ...]) -> bool:
    names = [*view.dataset.dims, *view.dataset.variables]
    try:
        view.time([name for name in names if set(view.variable(name).dims) - set(dims)])
    except InputError:
        return False
    return True


def _called(names: Sequence[Hashable], usual: Sequence[str]) -> list[Hashable]:
    return [name for name in names if str(name).lower() in usual]


def _grid(view: View) -> Layout:
    names = view.values([]).values() if view.read_options.values else view.dataset.data_vars
    arrays = [view.variable(name) for name in names if name not in view.bounds]
    marked = {view.variable(name).dims[0]: None for name in view.with_id_role()}
    planes = sorted((a.dims for a in arrays if a.ndim == 2), key=marked.keys().isdisjoint)
    deeper = dict.fromkeys(a.dims for a in arrays if a.ndim > 2 and a.dtype.kind in "iufb")
    errors = []
    for dims in deeper:
        try:
            return _deep_grid(view, dims, list(marked))
        except InputError as error:
            errors.append(error)
    if not planes and not errors:
        raise InputError(
            f"{view.source} has neither (subject, time) arrays nor a CF ragged layout (a variable "
            "with a sample_dimension or instance_dimension attribute). If its subjects and times "
            f"run along one dimension, name them with {flag('subject')} and {flag('time')}."
        )
    if not errors:
        return _plane_grid(view, planes[0], list(marked))
    with suppress(InputError):
        if planes:
            return _plane_grid(view, planes[0], list(marked))
    raise errors[0]


def _named_subjects(view: View, dims: tuple[Hashable, ...]) -> Hashable:
    key = view.find(str(view.read_options.subject))
    view.require_dims(key, [{dim} for dim in dims], "one id for each subject")
    return view.variable(key).dims[0]


def _deep_grid(view: View, dims: tuple[Hashable, ...], marked: list[Hashable]) -> Layout:
    """Among three or more dimensions, neither the subjects nor the times are taken by position."""
    if view.read_options.subject is not None:
        subject = _named_subjects(view, dims)
    else:
        likely = [*marked, *_called(dims, _SUBJECT_DIMS), *_called(dims, _MEMBER_DIMS)]
        if (subject := next((dim for dim in likely if dim in dims), None)) is None:
            scalars = [name for name, each in view.dataset.coords.items() if not each.ndim]
            own = f" If it holds one subject, name its id: {listed(scalars)}." * bool(scalars)
            raise InputError(
                f"Name the dimension of {view.source} that holds the subjects, such as an "
                f"ensemble's members, with {flag('subject')}. Choose from: {listed(dims, 20)}.{own}"
            )
    others = [dim for dim in dims if dim != subject]
    along = [name for dim in others for name in (dim, *view.on(dim), *view.on(subject, dim))]
    time = view.time(list(dict.fromkeys(along)))
    allowed = [each for dim in others for each in ({dim}, {subject, dim})]
    view.require_dims(time, allowed, "one time for each reading")
    (sample,) = set(view.variable(time).dims) - {subject}
    return Layout((subject, sample), time)


def _plane_grid(view: View, dims: tuple[Hashable, ...], marked: list[Hashable]) -> Layout:
    read_options = view.read_options
    if read_options.subject is not None:
        subject = _named_subjects(view, dims)
    elif (subject := next((dim for dim in marked if dim in dims), None)) is None:
        subject = _unmarked_subjects(view, dims)
    (sample,) = set(dims) - {subject}
    candidates = [*view.on(sample), *view.on(*dims)]
    try:
        time = view.time([sample, *candidates])
    except InputError:
        if read_options.subject is None or read_options.time is not None:
            raise
        if any(view.holds_dates(name) for name in candidates):
            raise
        time = sample
    view.require_dims(time, [{sample}, set(dims)], "one time for each reading")
    return Layout((subject, sample), time)


def _unmarked_subjects(view: View, dims: tuple[Hashable, ...]) -> Hashable:
    """The dimension that the times do not run along, or else the one that names suggest."""
    time = view.time([*dims, *view.on(dims[0]), *view.on(dims[1]), *view.on(*dims)])
    along = view.variable(time).dims
    if len(along) == 2:
        first, last = ({str(name).lower() for name in (dim, *view.on(dim))} for dim in along)
        if last.intersection(_SUBJECT_DIMS) or str(along[0]).lower() in _SAMPLE_DIMS:
            return along[0] if first.intersection(_SUBJECT_DIMS) else along[1]
    return next(dim for dim in dims if dim not in along[-1:])


# --- Work out which subject each reading of a CF ragged dataset belongs to.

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
