"""Which method gave a result, and reopening a saved one."""

from __future__ import annotations

import sys
from types import ModuleType

import xarray as xr

from xmed._core.arguments import Path
from xmed._core.errors import InputError
from xmed._estimate.api import EstimateResult
from xmed._med.api import Result
from xmed._report import saving
from xmed._report.format import upgraded
from xmed._report.method import Method
from xmed._score.api import ScoreResult

_CLASSES: tuple[type[Result | ScoreResult | EstimateResult], ...] = (
    Result,
    ScoreResult,
    EstimateResult,
)
METHODS = tuple(each._method for each in _CLASSES)


def method_called(choice: str) -> Method:
    return next(method for method in METHODS if choice in method.offer.choices)


def method_of(result: xr.Dataset) -> Method:
    """The method that gave a result or a screen."""
    for method in METHODS:
        if method.gave(result):
            return method
    test = result.attrs["test"]
    raise InputError(f"This is the result of a method that this xmed lacks, {test!r}. Upgrade it.")


def write_any_report(result: xr.Dataset, path: Path) -> None:
    """Of a result or a screen."""
    from xmed._report.page import write_report
    from xmed._screen.page import write_screen_report

    write = write_screen_report if saving.is_screen(result) else write_report
    write(result, method_of(result), path)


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
    return _CLASSES[METHODS.index(method_of(dataset))](dataset)


# Pickles of earlier releases name the modules in which public names were then.
_MOVED = {
    "_api.result": ("_med.api", "_api.opening"),
    "_api.med": ("_med.api",),
    "_api.score": ("_score.api",),
    "_api.score_result": ("_score.api",),
    "_api.estimate": ("_estimate.api",),
    "_api.estimate_result": ("_estimate.api",),
    "_errors": ("_core.errors",),
}
for _old, _homes in _MOVED.items():
    _alias = sys.modules[f"xmed.{_old}"] = ModuleType(f"xmed.{_old}")
    for _home in _homes:
        _names = vars(sys.modules[f"xmed.{_home}"])
        vars(_alias).update({name: _names[name] for name in _names if not name.startswith("_")})
