"""What the results of all tests have in common."""

from __future__ import annotations

from typing import Any, ClassVar

import xarray as xr

from xmed._core.errors import InputError
from xmed._core.types import Label, Path
from xmed._report import saving
from xmed._report.format import RESULT_STAMP, RESULT_VERSION, require_stamp, stored_list, upgraded
from xmed._report.methods import Method, method_of


class BaseResult:
    _method: ClassVar[Method]  # whose results the class holds

    def __init__(self, dataset: xr.Dataset) -> None:
        require_stamp(dataset, RESULT_STAMP, RESULT_VERSION, "the result of an xmed test")
        if method_of(dataset) is not self._method:
            raise InputError(
                f"This is the result of the {dataset.attrs['test']} test, which "
                f"{type(self).__name__} does not hold. Open it with xmed.open_result."
            )
        self._dataset = upgraded(dataset)

    def __setstate__(self, state: dict[str, xr.Dataset]) -> None:
        self._dataset = upgraded(state["_dataset"])

    @property
    def pvalue(self) -> float:
        """The p-value of the hypothesis that the groups never differ."""
        return float(self._dataset["pvalue"])

    @property
    def groups(self) -> tuple[Label, ...]:
        """The groups' labels, in the order in which they were compared."""
        return tuple(self._dataset["group"].values.tolist())

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last time that was tested."""
        return float(self._dataset.attrs["domain_start"]), float(self._dataset.attrs["domain_stop"])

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

    def report(self, path: Path) -> None:
        """Write one self-contained HTML file with the finding, figures and settings."""
        from xmed._report.page import write_report

        write_report(self._dataset, path)

    def _json_fields(self) -> dict[str, Any]:
        """What `--json` prints for this method only."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._method.text.as_text(self._dataset)

    def _repr_html_(self) -> str:
        from xmed._report.page import notebook_html

        return notebook_html(self._dataset)
