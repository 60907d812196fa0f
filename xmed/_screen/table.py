"""A screen over the dimensions of its outcome, and the same screen as a ranking of cells."""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import arrays
from xmed._cohort.layout import user_name
from xmed._core.errors import InputError
from xmed._report.format import NAMING, SCREENED, has_cells
from xmed._report.saving import replacing

if TYPE_CHECKING:
    from xmed._study.outcomes import Outcome


POSITION = "position"  # a row's place among the outcomes, until the screen has its shape
FAMILYWISE = "pvalue_familywise"  # which only a screen of each time has
_MOST_NAMED = 10
_N_TESTED = "n_tested"  # before any outcomes were selected or masked


def shaped(ranking: xr.Dataset, cohort: xr.Dataset, outcomes: list[Outcome]) -> xr.Dataset:
    """Over the outcomes' own dimensions if they all have the same, and else as it is."""
    order, ranking = np.argsort(ranking[POSITION].values), ranking.drop_vars(POSITION)
    ranking = ranking.assign_attrs({_N_TESTED: int(ranking["pvalue"].count())})
    variables = list(dict.fromkeys(outcome.variable for outcome in outcomes))
    sizes = arrays.own_sizes(cohort, variables[0])
    if not sizes or any(arrays.own_sizes(cohort, each) != sizes for each in variables):
        if "time" not in ranking.dims:
            return ranking
        return ranking.assign_attrs({SCREENED: json.dumps(ranking["outcome"].values.tolist())})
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
    shared = {n: ranking[n].variable for n in ("group", GROUP_POSITION, "time") if n in ranking}
    screen = xr.Dataset(data, {**coords, **shared}, attrs)
    return screen.transpose(*several, "time", ...) if "time" in ranking.dims else screen


def _free(name: Hashable, taken: Collection[Hashable]) -> Hashable:
    return _free(f"{name}_", taken) if name in taken else name


def effect_column(screen: xr.Dataset) -> str:
    """The paper's test has a size, and the other methods a difference with its sign."""
    return "effect_size" if screen.attrs.get("test", "med") == "med" else "effect"


def as_ranking(screen: xr.Dataset) -> xr.Dataset:
    """A screen of cells along `outcome`, in order of p-value. Any other screen in its own order.

    Outcomes that `where` has masked are left out.
    """
    if not has_cells(screen):
        is_masked = "n_subjects" in screen and screen["n_subjects"].isnull().any()
        return screen.dropna("outcome", subset=["n_subjects"]) if is_masked else screen
    screen = arrays.without_levels(screen)
    if "outcome" in screen.coords:  # of which some may have been selected
        screened = json.dumps([str(each) for each in screen["outcome"].values.ravel()])
        screen = screen.assign_attrs({SCREENED: screened})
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
    effect = flat[effect_column(screen)].values.ravel()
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
    return xr.Dataset(columns, coords, screen.attrs | {NAMING: json.dumps(list(map(str, naming)))})


def _names(screen: xr.Dataset, naming: list[Hashable], cells: np.ndarray) -> list[str]:
    if not naming:  # one cell was selected
        return [", ".join(json.loads(screen.attrs[SCREENED]))] * len(cells)
    if len(naming) == 1 and screen[naming[0]].dtype.kind in "OUST":
        return [arrays.as_label(each) for each in screen[naming[0]].values[cells]]
    return arrays.cell_names(screen, screen["pvalue"].sizes, cells)


def naming_columns(ranking: xr.Dataset) -> list[str]:
    """The columns of a ranking's table that say which outcome a row is."""
    return json.loads(ranking.attrs.get(NAMING, "[]")) or ["outcome"]


def coordinate_columns(ranking: xr.Dataset) -> dict[str, list[Any]]:
    """The coordinates of a ranking of cells, as numbers or text."""
    columns = {}
    for name, each in ranking.coords.items() if NAMING in ranking.attrs else ():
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
    outcomes = (
        f"{count:,} {'comparison' if FAMILYWISE in ranking else 'outcome'}{'s' * (count != 1)}"
    )
    if SCREENED not in ranking.attrs:
        return outcomes
    return f"{outcomes} in {_some(json.loads(ranking.attrs[SCREENED]))}"


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


# --- A screen's groups, which its user may since have sorted, renamed or selected.

GROUP_POSITION = "group_position"  # as screened, which gave the effects their signs
N_GROUPS = "n_groups"


def _positions(screen: xr.Dataset) -> np.ndarray | None:
    """None for older screens, and for joined ones that disagree. NaN for a group of no outcome."""
    if GROUP_POSITION not in screen.coords or "group" not in screen[GROUP_POSITION].dims:
        return None
    each_outcome = screen[GROUP_POSITION]
    if each_outcome.ndim == 1:
        return each_outcome.values
    kept = each_outcome.where(screen["n_subjects"].notnull()).transpose(..., "group").values
    outcomes = tuple(range(kept.ndim - 1))
    low, high = (each.reduce(kept, outcomes, initial=np.nan) for each in (np.fmin, np.fmax))
    return low if np.array_equal(low, high, equal_nan=True) else None


def with_groups_in_order(screen: xr.Dataset) -> xr.Dataset:
    positions = _positions(screen)
    if positions is None or len(np.unique(positions, equal_nan=False)) < len(positions):
        return screen
    return screen.isel(group=np.argsort(positions))


def has_every_group(screen: xr.Dataset) -> bool:
    if "group" not in screen.dims:
        return False
    positions = _positions(screen)
    if positions is not None:
        # A joined screen has the first part's number of groups, which need not be the others'.
        if screen[GROUP_POSITION].ndim == 1 and N_GROUPS in screen.attrs:
            return sorted(positions) == list(range(screen.attrs[N_GROUPS]))
        if not screen.get_index("group").is_unique:
            return False
    counted = screen["n_subjects_in_group"].sum("group")
    return bool((counted >= screen["n_subjects"].fillna(0)).all())


# --- A screen's attributes, some of which joining it to another screen may have dropped.

_STATED = (
    "adjust at baseline_rule call cluster definition domain group_name is_exposure kernel method "
    "n_resamples n_subjects_unlabelled null_rule population population_reference reference "
    "resamples_are scale seed source_notes strata time_name time_origin time_units versions "
    "warnings weights"
)


@contextmanager
def refusing_lost_settings(method: str) -> Iterator[None]:
    """Caught, not checked ahead, as each method and each figure reads other attributes."""
    try:
        yield
    except KeyError as error:
        if not error.args or error.args[0] not in _STATED.split():
            raise
        raise InputError(
            f".xmed.{method} needs the screen's attribute {error}, which it has lost, as when "
            "screens that differ are joined. Use each screen apart, or screen their outcomes "
            "together."
        ) from error


TABLE_ENDINGS = (".csv", ".parquet")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def screen_table(screen: xr.Dataset) -> pd.DataFrame:
    """The counts by group stand where their variable does, so that newer columns come last."""
    screen = as_ranking(screen)
    columns = {"outcome": screen["outcome"].values.tolist(), **coordinate_columns(screen)}
    for name, each in screen.items():
        if each.dims == ("outcome",):
            columns[str(name)] = each.values.tolist()
        elif name == "n_subjects_in_group":
            by_group = zip(screen["group"].values, each.values.T, strict=True)
            columns |= {f"n_subjects_{label}": counts for label, counts in by_group}
    return pd.DataFrame(columns)


def require_table_name(path: str | os.PathLike[str]) -> None:
    if not os.fspath(path).lower().endswith(TABLE_ENDINGS):
        raise InputError(f"A table's name must end in .csv or .parquet, not {os.fspath(path)!r}.")


def write_table(screen: xr.Dataset, path: str | os.PathLike[str]) -> None:
    require_table_name(path)
    table = screen_table(screen)
    with replacing(path) as partial:
        if partial.suffix.lower() == ".parquet":
            table.to_parquet(partial, index=False)
        else:
            table.map(_not_a_formula).rename(columns=_not_a_formula).to_csv(
                partial, index=False, lineterminator="\r\n"
            )


def _not_a_formula(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula; an apostrophe makes it text."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
