"""The result of a test."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from xmed._med import text
from xmed._report.format import stored_list
from xmed._report.methods import MED
from xmed._report.result import BaseResult

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Panel = Literal["quantiles", "energy", "g", "subjects", "null"]
_CURVES_WITHOUT_TIME = ["g1", "g2", "g3", "energy"]
_JSON_SETTINGS = (
    "engine",
    "kernel",
    "noise",
    "domain_rule",
    "bandwidth_rule",
    "n_times",
    "detrend_rule",
    "weighting",
    "weighting_rule",
    "design",
)


class Result(BaseResult):
    """What `med_test` and `energy_test` return. It holds no subject's id or readings.

    Examples:
        >>> result = xmed.med_test(xmed.simulate(50, 50, rng=0), "value", "group", rng=0)
        >>> result.groups, result.null_distribution.shape
        (('x', 'y'), (999,))
    """

    _method = MED

    @property
    def statistic(self) -> float:
        """The energy distance, averaged over time, in the outcome's unit. It can be negative."""
        return float(self._dataset["statistic"])

    @property
    def pvalue_error(self) -> float:
        """The p-value's Monte Carlo standard error; zero if every split was used."""
        return float(self._dataset["pvalue_error"])

    @property
    def effect_size(self) -> float:
        """The statistic over twice the mean of G1: 0 for equal groups, and at most about 1."""
        return float(self._dataset["effect_size"])

    @property
    def null_distribution(self) -> npt.NDArray[np.float64]:
        """The statistic of each resample."""
        return self._dataset["null_distribution"].values.copy()

    @property
    def curves(self) -> xr.Dataset:
        """Over time: `g1`, `g2`, `g3`, `energy`, `effect`, `pvalue_adjusted`, `null_lower`,
        `null_upper`, `differs`, `weight`, `quantiles` and `subjects_in_window`.

        `g2` belongs to the first of two groups, and `g3` to the second.
        """
        over_time = [name for name, each in self._dataset.items() if "time" in each.dims]
        curves = self._dataset[over_time or _CURVES_WITHOUT_TIME]
        return curves.drop_attrs(deep=False).copy(deep=True)

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The stretches of time where the groups differ at level 0.05, adjusted over time."""
        return text.intervals(self._dataset)

    @property
    def pairwise(self) -> pd.DataFrame:
        """A row for each pair of three or more groups, with Holm-adjusted p-values."""
        return text.pair_table(self._dataset)

    @property
    def bandwidth(self) -> tuple[float, ...]:
        """Each group's bandwidth; empty if nothing was smoothed."""
        found = self._dataset.get("bandwidth")
        return () if found is None else tuple(found.values.tolist())

    @property
    def seed(self) -> int:
        """The `rng` that gives this result again."""
        return int(self._dataset.attrs["seed"])

    @overload
    def plot(self, kind: Literal["overview"] = "overview", ax: Axes | None = None) -> Figure: ...

    @overload
    def plot(self, kind: Panel, ax: Axes | None = None) -> list[Artist]: ...

    def plot(
        self, kind: Literal["overview"] | Panel = "overview", ax: Axes | None = None
    ) -> Figure | list[Artist]:
        """Draw the result with matplotlib.

        Args:
            kind: "quantiles", "energy", "g", "subjects", "null", or "overview" for them all.
            ax: The axes to draw on. The overview takes their place in the figure.

        Returns:
            The list of artists, or the figure for the overview.
        """
        from xmed._med.plots import plot_result

        return plot_result(self._dataset, kind, ax)

    def _json_fields(self) -> dict[str, Any]:
        dataset = self._dataset
        return {
            "pvalue_error": self.pvalue_error,
            "effect_size": self.effect_size,
            "n_resamples": dataset.sizes["resample"],
            "exact": bool(dataset.attrs["exact"]),
            "seed": self.seed,
            "bandwidth": self.bandwidth,
            "thin_share": float(dataset["thin_share"]),
            "strata": stored_list(dataset, "strata"),
            "detrend": bool(dataset.attrs["detrend"]),
            **{name: dataset.attrs[name] for name in _JSON_SETTINGS},
        }
