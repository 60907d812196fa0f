"""`Dataset.xmed`, for cohorts and for the results of screens."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xmed._api.opening import method_of, write_any_report
from xmed._cohort.layout import checked_rowsize, find_covariate
from xmed._cohort.select import select_subjects, subject_positions
from xmed._core.arguments import Path, Whole, plain
from xmed._core.errors import InputError, listed
from xmed._estimate.api import estimate
from xmed._med.api import med_test
from xmed._report import saving
from xmed._report.format import has_cells, upgraded
from xmed._score.api import score_test
from xmed._screen.table import (
    has_every_group,
    refusing_lost_settings,
    with_groups_in_order,
    write_table,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_ESSENTIALS = "label n_subjects n_subjects_in_group pvalue pvalue_bh pvalue_holm reason"


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def _method(
    function: Callable[Concatenate[xr.Dataset, _Arguments], _Returned],
) -> Callable[Concatenate[Accessor, _Arguments], _Returned]:
    """`function` on the accessor's cohort, with the same signature and help."""

    @wraps(function)
    def method(self: Accessor, /, *given: _Arguments.args, **named: _Arguments.kwargs) -> _Returned:
        return function(self._dataset, *given, **named)

    return method


@xr.register_dataset_accessor("xmed")
class Accessor:
    """The methods of `cohort.xmed`, and of `.xmed` on the result of a screen.

    Examples:
        >>> cohort = xmed.simulate(30, 20, rng=0)
        >>> cohort.xmed.sel(group="y").sizes["subject"]
        20
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    test = _method(med_test)
    score_test = _method(score_test)
    estimate = _method(estimate)

    def sel(self, subject: Any = None, **covariates: Any) -> xr.Dataset:
        """The cohort of the subjects with these ids and these values of covariates.

        Each argument is one value, a list, or a slice that includes both ends:
        `cohort.xmed.sel(sex="f", site=[1, 2])`.
        """
        cohort = self._dataset
        keep = np.full(len(checked_rowsize(cohort)), subject is None)
        if subject is not None:
            keep[subject_positions(cohort, plain(subject))] = True
        for name, wanted in covariates.items():
            keep &= _matches(find_covariate(cohort, name), plain(wanted))
        return select_subjects(cohort, keep)

    def isel(self, subject: Any) -> xr.Dataset:
        """The cohort of the subjects at these positions, or where a mask is true."""
        return select_subjects(self._dataset, plain(subject))

    def to_zarr(
        self,
        store: Path,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save a cohort for `xmed.open_cohort`, or a screen for `xmed.open_result`."""
        from xmed._io.store.cohorts import save_cohort

        if saving.is_screen(self._dataset):
            saving.save_dataset(self._dataset, store, overwrite, storage_options)
        else:
            save_cohort(self._dataset, store, overwrite, storage_options)

    def plot(
        self,
        value: Hashable = None,
        group: Hashable = None,
        *,
        most: Whole | None = None,
        kind: Literal["ranking", "forest", "qq", "map", "maps", "profile"] | None = None,
        ax: Axes | None = None,
    ) -> list[Artist]:
        """Draw a cohort's trajectories of `value` by `group`, or a screen's ranking.

        Args:
            most: The most subjects in each group (default 100), or outcomes (default 25).
            kind: For a screen: "ranking" of the top p-values; "forest" of their effects, which
                only the score test has and is its default; or "qq" of all the p-values.
                A screen over dimensions has a "map" or a "profile" of its effects as its default.
                One of each time over latitude and longitude has "maps" at a few times.
            ax: The matplotlib axes to draw on.

        Returns:
            The artists.
        """
        limit = plain(most)
        if limit is not None and (not isinstance(limit, int | np.integer) or limit < 1):
            raise InputError(f"most must be a whole number of at least 1, not {limit!r}.")
        if saving.is_screen(self._dataset):
            from xmed._screen.plots import plot_screen

            with refusing_lost_settings("plot"):
                screen = self._screen("plot")
                return plot_screen(screen, method_of(screen), ax, int(limit or 25), kind)
        if kind is not None:
            raise InputError("kind is for the Dataset that xmed.screen returns, not for a cohort.")
        from xmed._report.trajectories import plot_trajectories

        return plot_trajectories(self._dataset, value, group, ax, int(limit or 100))

    def to_table(self, path: Path) -> None:
        """Write a screen's ranked table, as CSV or Parquet by the name's ending."""
        write_table(self._screen("to_table"), path)

    def report(self, path: Path) -> None:
        """Write a screen's self-contained HTML report."""
        with refusing_lost_settings("report"):
            write_any_report(self._screen("report"), path)

    def _screen(self, method: str) -> xr.Dataset:
        if not saving.is_screen(self._dataset):
            raise InputError(f".xmed.{method} is for the Dataset that xmed.screen returns.")
        if "pvalue" in self._dataset and "group" in self._dataset["pvalue"].dims:
            raise InputError(
                f".xmed.{method} needs one p-value for each outcome, but this screen was masked "
                "group by group. Add .all('group') or .any('group') to the mask."
            )
        is_whole = "outcome" in self._dataset.dims or has_cells(self._dataset)
        is_whole &= "group" in self._dataset.dims or not has_cells(self._dataset)
        screen = upgraded(self._dataset) if is_whole else self._dataset
        needed = {*_ESSENTIALS.split(), *method_of(screen).screen_columns}
        if not is_whole or not needed <= set(screen):
            raise InputError(
                f".xmed.{method} needs the screen's variables and its outcome dimension. Keep "
                "them all, and every group, and select rows with a list, as in .isel(outcome=[0])."
            )
        names_groups = method == "report" or (method == "plot" and "effect" in screen)
        if names_groups and not has_every_group(screen):
            raise InputError(
                f".xmed.{method} needs every group, as the p-values are of all of them together. "
                "To compare only some, select their subjects with cohort.xmed.sel and screen those."
            )
        return with_groups_in_order(screen)


def _matches(covariate: xr.DataArray, wanted: Any) -> np.ndarray:
    values = pd.Series(covariate.values)
    if isinstance(wanted, slice):
        low, high = wanted.start, wanted.stop
        inside = values.notna() & (low is None or values >= low) & (high is None or values <= high)
        return inside.to_numpy()
    each = pd.Series(np.atleast_1d(wanted))
    if absent := each[~each.isin(values)].tolist():
        raise InputError(f"No subject has {covariate.name} = {listed(absent)}.")
    return values.isin(each).to_numpy()
