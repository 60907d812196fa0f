"""Work out how a dataset lays out its readings: ragged, on a grid, or along samples."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import xarray as xr

from xmed._core.errors import InputError, listed
from xmed._io.formats.cf_ragged import Ragged, find_ragged
from xmed._io.formats.cf_variables import ID_NAMES, View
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
