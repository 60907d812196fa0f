"""`Dataset.xmed`, for cohorts and for the results of screens."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._api.functions import med_test
from xmed._api.result import Result
from xmed._cohort.layout import checked_rowsize, find_covariate
from xmed._cohort.select import select_subjects, subject_positions
from xmed._errors import InputError, listed
from xmed._results import saving

_SCREEN_ESSENTIALS = (
    "label",
    "n_subjects",
    "n_subjects_in_group",
    "effect_size",
    "n_resamples",
    "pvalue",
    "pvalue_bh",
    "pvalue_holm",
    "design",
    "reason",
)


@xr.register_dataset_accessor("xmed")
class Accessor:
    """The methods of `cohort.xmed`, and of `.xmed` on the result of a screen."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def test(self, value: Any, group: Hashable, **options: Any) -> Result:
        """`xmed.med_test` on this cohort."""
        return med_test(self._dataset, value, group, **options)

    def sel(self, subject: Any = None, **covariates: Any) -> xr.Dataset:
        """The cohort of the subjects with these ids and these values of covariates.

        Each argument is one value, a list, or a slice that includes both ends:
        `cohort.xmed.sel(sex="f", site=[1, 2])`.
        """
        cohort = self._dataset
        keep = np.full(len(checked_rowsize(cohort)), subject is None)
        if subject is not None:
            keep[subject_positions(cohort, subject)] = True
        for name, wanted in covariates.items():
            keep &= _matches(find_covariate(cohort, name), wanted)
        return select_subjects(cohort, keep)

    def isel(self, subject: Any) -> xr.Dataset:
        """The cohort of the subjects at these positions, or where a mask is true."""
        return select_subjects(self._dataset, subject)

    def to_zarr(
        self,
        store: str | os.PathLike[str],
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
        most: int | None = None,
        ax: Any = None,
    ) -> list[Any]:
        """Draw a cohort's trajectories of `value` by `group`, or a screen's ranking.

        Args:
            most: The most subjects in each group (default 100), or outcomes (default 25).
            ax: The matplotlib axes to draw on.

        Returns:
            The artists.
        """
        if most is not None and (not isinstance(most, int | np.integer) or most < 1):
            raise InputError(f"most must be a whole number of at least 1, not {most!r}.")
        if saving.is_screen(self._dataset):
            from xmed._results.screen.plots import plot_screen

            return plot_screen(self._screen("plot"), ax, most or 25)
        from xmed._results.cohort_plot import plot_trajectories

        return plot_trajectories(self._dataset, value, group, ax, most or 100)

    def to_table(self, path: str | os.PathLike[str]) -> None:
        """Write a screen's ranked table, as CSV or Parquet by the name's ending."""
        saving.write_table(self._screen("to_table"), path)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a screen's self-contained HTML report."""
        from xmed._results.report import write_report

        write_report(self._screen("report"), path)

    def _screen(self, method: str) -> xr.Dataset:
        if not saving.is_screen(self._dataset):
            raise InputError(f".xmed.{method} is for the Dataset that xmed.screen returns.")
        screen = self._dataset
        if "outcome" not in screen.dims or not all(name in screen for name in _SCREEN_ESSENTIALS):
            raise InputError(
                f".xmed.{method} needs the screen's variables and its outcome dimension. Keep "
                "them all, and select rows with a list, as in .isel(outcome=[0])."
            )
        return screen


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
