"""A screen over the dimensions of its outcome, and the same screen as a ranking of cells."""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import arrays
from xmed._cohort.layout import user_name
from xmed._core.errors import InputError
from xmed._report.methods import method_of
from xmed._screen.groups import GROUP_POSITION

if TYPE_CHECKING:
    from xmed._study.outcomes import Outcome


POSITION = "position"  # a row's place among the outcomes, until the screen has its shape
SCREENED = "screened"  # the attribute that names the outcomes whose dimensions a screen has
_N_TESTED = "n_tested"  # before any outcomes were selected or masked
_NAMING = "naming_coordinates"  # of a ranking of cells


def shaped(ranking: xr.Dataset, cohort: xr.Dataset, outcomes: list[Outcome]) -> xr.Dataset:
    """Over the outcomes' own dimensions if they all have the same, and else as it is."""
    order, ranking = np.argsort(ranking[POSITION].values), ranking.drop_vars(POSITION)
    ranking = ranking.assign_attrs({_N_TESTED: int(ranking["pvalue"].count())})
    variables = list(dict.fromkeys(outcome.variable for outcome in outcomes))
    sizes = arrays.own_sizes(cohort, variables[0])
    if not sizes or any(arrays.own_sizes(cohort, each) != sizes for each in variables):
        return ranking
    names = [user_name(cohort, each) for each in variables]
    several: dict[Hashable, int] = {"outcome": len(names)} if len(names) > 1 else {}
    taken = {*ranking.data_vars, "group", GROUP_POSITION, *several}
    dims = {**several, **{_free(dim, taken): size for dim, size in sizes.items()}}
    # Variables may have the same dimensions in different orders.
    rows = order.reshape(len(variables), -1)
    laid_out = [
        xr.Variable(own := arrays.own_sizes(cohort, name), each.reshape(*own.values()))
        for name, each in zip(variables, rows, strict=True)
    ]
    index = np.reshape([each.transpose(*sizes).values for each in laid_out], tuple(dims.values()))
    data = {
        name: ((*dims, *each.dims[1:]), each.values[index], each.attrs)
        for name, each in ranking.data_vars.items()
    }
    coords = {
        _free(name, taken): ([_free(dim, taken) for dim in each.dims], each.values, each.attrs)
        for name, each in arrays.own_coordinates(arrays.without_levels(cohort), list(sizes)).items()
    }
    coords |= {"outcome": (["outcome"], np.array(names, object), {})} if several else {}
    attrs = ranking.attrs | {SCREENED: json.dumps(names)}
    groups = {name: ranking[name].variable for name in ("group", GROUP_POSITION)}
    return xr.Dataset(data, {**coords, **groups}, attrs)


def _free(name: Hashable, taken: Collection[Hashable]) -> Hashable:
    return _free(f"{name}_", taken) if name in taken else name


def has_cells(screen: xr.Dataset) -> bool:
    return SCREENED in screen.attrs and _NAMING not in screen.attrs


def as_ranking(screen: xr.Dataset) -> xr.Dataset:
    """A screen of cells along `outcome`, in order of p-value. Any other screen in its own order.

    Outcomes that `where` has masked are left out.
    """
    if not has_cells(screen):
        is_masked = "n_subjects" in screen and screen["n_subjects"].isnull().any()
        return screen.dropna("outcome", subset=["n_subjects"]) if is_masked else screen
    screen = arrays.without_levels(screen)
    if "outcome" in screen.coords or "outcome" in screen.dims:
        screen = screen.rename(outcome=_free("variable", screen.variables))
    sizes = screen["pvalue"].sizes
    flat = {
        name: each.set_dims({**sizes, **each.sizes}).transpose(*sizes, ...)
        for name, each in screen.variables.items()
        if name not in ("group", GROUP_POSITION)
    }
    unlabelled = [dim for dim in sizes if dim not in flat]
    flat |= {dim: screen[dim].variable.set_dims(sizes).transpose(*sizes) for dim in unlabelled}
    evidence = flat.get("log10_pvalue", flat["pvalue"]).values.ravel()
    effect = flat[method_of(screen).screen_columns[0]].values.ravel()
    order = np.lexsort((-np.abs(effect), evidence))
    order = order[pd.notna(flat["n_subjects"].values.ravel())[order]]
    if not len(order):
        raise InputError("No cell of this screen is left. Check what was selected or masked.")
    columns = {
        name: (
            ("outcome", *each.dims[len(sizes) :]),
            each.values.reshape(-1, *each.shape[len(sizes) :])[order],
        )
        for name, each in flat.items()
    }
    naming = arrays.naming_coordinates(screen, list(sizes))
    names = _names(screen, naming, order)
    coords = {
        name: columns.pop(name)
        for name in dict.fromkeys([*naming, *screen.coords])
        if name in columns
    }
    coords |= {
        "outcome": (("outcome",), np.array(names, object)),
        "group": (("group",), screen["group"].values),
    }
    return xr.Dataset(columns, coords, screen.attrs | {_NAMING: json.dumps(list(map(str, naming)))})


def _names(screen: xr.Dataset, naming: list[Hashable], cells: np.ndarray) -> list[str]:
    if not naming:  # one cell was selected
        return [", ".join(json.loads(screen.attrs[SCREENED]))] * len(cells)
    if len(naming) == 1 and screen[naming[0]].dtype.kind in "OUST":
        return [arrays.as_label(each) for each in screen[naming[0]].values[cells]]
    return arrays.cell_names(screen, screen["pvalue"].sizes, cells)


def naming_columns(ranking: xr.Dataset) -> list[str]:
    """The columns of a ranking's table that say which outcome a row is."""
    return json.loads(ranking.attrs.get(_NAMING, "[]")) or ["outcome"]


def coordinate_columns(ranking: xr.Dataset) -> dict[str, list[Any]]:
    """The coordinates of a ranking of cells, as numbers or text."""
    columns = {}
    for name, each in ranking.coords.items() if _NAMING in ranking.attrs else ():
        if name not in ("outcome", "group"):
            values = each.values
            if values.dtype == np.float32:  # so that 0.1 stays 0.1
                values = values.astype(str).astype(float)
            is_number = values.dtype.kind in "biuf"
            columns[str(name)] = (
                values.tolist() if is_number else list(map(arrays.as_label, values))
            )
    return columns


def n_left_out(screen: xr.Dataset) -> int:
    """The tested outcomes that have since been masked or not selected."""
    return max(0, int(screen.attrs.get(_N_TESTED, 0)) - int(screen["pvalue"].count()))


def subject_of(ranking: xr.Dataset) -> str:
    """What was screened, for a title."""
    count = ranking.sizes["outcome"]
    outcomes = f"{count:,} outcome{'s' * (count != 1)}"
    if SCREENED not in ranking.attrs:
        return outcomes
    return f"{outcomes} in {', '.join(json.loads(ranking.attrs[SCREENED]))}"
