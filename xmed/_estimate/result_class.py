"""The result of an estimate."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd
import xarray as xr

from xmed._core.types import Label
from xmed._estimate import facts, tables, words
from xmed._estimate.methods_paragraph import methods_paragraph
from xmed._report.format import stored_list
from xmed._report.methods import ESTIMATE
from xmed._report.result import BaseResult

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Panel = Literal["means", "difference"]


class EstimateResult(BaseResult):
    """What `estimate` returns. It holds no subject's id or readings.

    With `scale="log"`, estimates and limits are ratios and means are geometric, while standard
    errors are those of the ratios' logarithms. `pvalue` tests for a difference at any time.

    Examples:
        >>> result = xmed.estimate(xmed.simulate(50, 50, rng=0), "value", "group")
        >>> result.table["summary"].unique().tolist()
        ['average', 'slope', 'at']
    """

    _method = ESTIMATE

    @property
    def table(self) -> pd.DataFrame:
        """For each `contrast`, a row whose `summary` is the "average" over time, one for the
        "slope", and one "at" each `time`.

        Each has its `estimate`, `error`, interval from `low` to `high`, `df` and `pvalue`.
        `low_adjusted`, `high_adjusted` and `pvalue_adjusted` allow for the number of groups.
        """
        return tables.estimate_table(self._dataset)

    @property
    def means(self) -> pd.DataFrame:
        """For each `time` of the table and each `group`: its `subjects`, and its adjusted `mean`
        with the interval from `low` to `high`."""
        return tables.mean_table(self._dataset)

    @property
    def curves(self) -> xr.Dataset:
        """Over time, for each group: `mean`, `mean_low`, `mean_high` and `subjects`. For each
        contrast: `estimate`, its interval from `low` to `high`, and the band from `band_low` to
        `band_high`, which holds for all times at once."""
        dataset = self._dataset
        over_time = [name for name, each in dataset.items() if "time" in each.dims]
        has_curve = dataset["contrast_compares"].values != "between"
        return dataset[over_time].isel(contrast=has_curve).drop_attrs(deep=False).copy(deep=True)

    @property
    def reference(self) -> Label | None:
        """The group that the others are set against, or None for an exposure."""
        attrs = self._dataset.attrs
        return None if attrs["is_exposure"] else self.groups[attrs["reference"]]

    @property
    def methods(self) -> str:
        """The model as it was fitted, in a paragraph for a paper."""
        return methods_paragraph(self._dataset)

    @overload
    def plot(self, kind: Literal["overview"] = "overview", ax: Axes | None = None) -> Figure: ...

    @overload
    def plot(self, kind: Panel, ax: Axes | None = None) -> list[Artist]: ...

    def plot(
        self, kind: Literal["overview"] | Panel = "overview", ax: Axes | None = None
    ) -> Figure | list[Artist]:
        """Draw the result with matplotlib.

        Args:
            kind: "means", "difference", or "overview" for both.
            ax: The axes to draw on. The overview takes their place in the figure.

        Returns:
            The list of artists, or the figure for the overview.
        """
        from xmed._estimate.plots import plot_result

        return plot_result(self._dataset, kind, ax)

    def _json_fields(self) -> dict[str, Any]:
        dataset, attrs = self._dataset, self._dataset.attrs
        test = {name: float(dataset[name]) for name in ("statistic", "df", "denominator_df")}
        by_group = dataset[[name for name, each in dataset.items() if each.dims == ("group",)]]
        return {
            "finding": words.finding(dataset),
            "estimates": self.table.to_dict("records"),
            "means": self.means.to_dict("records"),
            "overall_test": {**test, "pvalue": self.pvalue},
            "pvalue": self.pvalue,
            **facts.question_fields(dataset),
            "reference": self.reference,
            "units": attrs["outcome_units"],
            "binary": bool(attrs["binary"]),
            "model": facts.model(dataset),
            "methods": self.methods,
            "n_subjects": int(attrs["total_subjects"]),
            "n_observations": int(attrs["total_observations"]),
            "n_clusters": int(attrs["n_clusters"]) or None,
            "n_subjects_changing": int(attrs["n_subjects_changing"]),
            "n_subjects_lacking": json.loads(attrs["n_subjects_lacking"]),
            "n_subjects_unlabelled": int(attrs["n_subjects_unlabelled"]),
            **{name: attrs[name] for name in ("method", "time_units")},
            "domain": self.domain,
            "definition": stored_list(dataset, "definition"),
            "groups": by_group.to_dataframe().reset_index().to_dict("records"),
            "warnings": self.warnings,
        }
