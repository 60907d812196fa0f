"""Reopen a saved result, of whichever method."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xmed._core.arguments import Path
from xmed._estimate.api import EstimateResult
from xmed._med.api import Result
from xmed._report import saving
from xmed._report.format import upgraded
from xmed._report.methods import method_of
from xmed._score.api import ScoreResult

if TYPE_CHECKING:
    pass


_CLASSES: dict[str, type[Result | ScoreResult | EstimateResult]] = {
    "med": Result,
    "score": ScoreResult,
    "estimate": EstimateResult,
}


def open_result(source: Path | xr.Dataset) -> Result | ScoreResult | EstimateResult | xr.Dataset:
    """Reopen a saved test, estimate or screen, from a netCDF file, a zarr store or a Dataset.

    Returns:
        A `Result`, a `ScoreResult`, an `EstimateResult`, or the Dataset of a screen.

    Examples:
        >>> result = xmed.med_test(xmed.simulate(50, 50, rng=0), "value", "group", rng=0)
        >>> result.save("result.zarr")
        >>> xmed.open_result("result.zarr").pvalue == result.pvalue
        True
    """
    dataset = source.compute() if isinstance(source, xr.Dataset) else saving.load_dataset(source)
    if saving.is_screen(dataset):
        return upgraded(dataset)
    return _CLASSES[method_of(dataset).package](dataset)
