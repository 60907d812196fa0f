"""The result of a test."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, overload

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from xmed._api.types import Label, Path
from xmed._results import saving
from xmed._results.format import RESULT_STAMP, RESULT_VERSION, require_stamp, stored_list, upgraded
from xmed._results.med import text

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Literal["quantiles", "energy", "g", "subjects", "null"]
_CURVES_WITHOUT_TIME = ["g1", "g2", "g3", "energy"]


class Result:
    """What `med_test` and `energy_test` return. It holds no subject's id or readings.

    Examples:
        >>> result = xmed.med_test(xmed.simulate(50, 50, rng=0), "value", "group", rng=0)
        >>> result.groups, result.null_distribution.shape
        (('x', 'y'), (999,))
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        require_stamp(dataset, RESULT_STAMP, RESULT_VERSION, "the result of an xmed test")
        self._dataset = upgraded(dataset)

    def __setstate__(self, state: dict[str, xr.Dataset]) -> None:
        self._dataset = upgraded(state["_dataset"])

    @property
    def statistic(self) -> float:
        """The energy distance, averaged over time, in the outcome's unit. It can be negative."""
        return float(self._dataset["statistic"])

    @property
    def pvalue(self) -> float:
        """The p-value of the hypothesis that the groups never differ."""
        return float(self._dataset["pvalue"])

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
        `null_upper`, `differs`, `weight`, `quantiles` and `subjects_in_window`."""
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
    def groups(self) -> tuple[Label, ...]:
        """The groups' labels. `g2` belongs to the first of two, and `g3` to the second."""
        return tuple(self._dataset["group"].values.tolist())

    @property
    def bandwidth(self) -> tuple[float, ...]:
        """Each group's bandwidth; empty if nothing was smoothed."""
        found = self._dataset.get("bandwidth")
        return () if found is None else tuple(found.values.tolist())

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last grid time."""
        return float(self._dataset.attrs["domain_start"]), float(self._dataset.attrs["domain_stop"])

    @property
    def seed(self) -> int:
        """The `rng` that gives this result again."""
        return int(self._dataset.attrs["seed"])

    @property
    def warnings(self) -> list[str]:
        """The warnings that the test gave."""
        return stored_list(self._dataset, "warnings")

    def to_dataset(self) -> xr.Dataset:
        """Everything, as a Dataset that zarr and netCDF can store and `open_result` can read."""
        return self._dataset.copy(deep=True)

    def save(self, path: Path) -> None:
        """Write netCDF if the name ends in `.nc`, and else zarr. Only a result is replaced."""
        saving.save_dataset(self._dataset, path)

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
        from xmed._results.med.plots import plot_result

        return plot_result(self._dataset, kind, ax)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML file with the finding, figures and settings."""
        from xmed._results.report import write_report

        write_report(self._dataset, path)

    def __repr__(self) -> str:
        return text.as_text(self._dataset)

    def _repr_html_(self) -> str:
        from xmed._results.report import notebook_html

        return notebook_html(self._dataset)


def open_result(source: Path | xr.Dataset) -> Result | xr.Dataset:
    """Reopen a saved test or screen, from a netCDF file, a zarr store or a Dataset.

    Returns:
        A `Result`, or the Dataset of a screen.

    Examples:
        >>> result = xmed.med_test(xmed.simulate(50, 50, rng=0), "value", "group", rng=0)
        >>> result.save("result.zarr")
        >>> xmed.open_result("result.zarr").pvalue == result.pvalue
        True
    """
    dataset = source.compute() if isinstance(source, xr.Dataset) else saving.load_dataset(source)
    return upgraded(dataset) if saving.is_screen(dataset) else Result(dataset)
