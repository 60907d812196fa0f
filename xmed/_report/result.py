"""What the results of all tests have in common."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from xmed._cohort.definition import definition_without_ids, notes_without_ids
from xmed._cohort.layout import TIME, user_name
from xmed._cohort.select import where_without_ids
from xmed._core.arguments import Label, Path
from xmed._core.errors import InputError, warn
from xmed._report import saving
from xmed._report.comparability import balance_table
from xmed._report.format import RESULT_STAMP, RESULT_VERSION, require_stamp, stored_list, upgraded
from xmed._report.method import Method
from xmed._study.covariate_use import doubts_of_exposure, doubts_of_groups, uses_and_doubts
from xmed._version import __version__


class BaseResult:
    _method: ClassVar[Method]  # whose results the class holds

    def __init__(self, dataset: xr.Dataset) -> None:
        require_stamp(dataset, RESULT_STAMP, RESULT_VERSION, "the result of an xmed test")
        if not self._method.gave(dataset):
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

    @property
    def balance(self) -> pd.DataFrame:
        """A row for each covariate: the widest gap between groups, in standard deviations,
        `before` and `after` weighting, and each group's mean.

        For text, the means are shares at the `level` that differed most. Dates are days since 1970.
        """
        return balance_table(self._dataset)

    def to_dataset(self) -> xr.Dataset:
        """Everything, as a Dataset that zarr and netCDF can store and `open_result` can read."""
        return self._dataset.copy(deep=True)

    def save(self, path: Path) -> None:
        """Write netCDF if the name ends in `.nc`, and else zarr. Only a result is replaced."""
        saving.save_dataset(self._dataset, path)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML file with the finding, figures and settings."""
        from xmed._report.page import write_report

        write_report(self._dataset, self._method, path)

    def _json_fields(self) -> dict[str, Any]:
        """What `--json` prints for this method only."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._method.words.as_text(self._dataset)

    def _repr_html_(self) -> str:
        from xmed._report.page import notebook_html

        return notebook_html(self._dataset, self._method)


# --- What every result records of where it came from, so that it can be understood and repeated.


def time_attributes(cohort: xr.Dataset) -> dict[str, str]:
    """For a result's time coordinate."""
    attrs = cohort.variables[TIME].attrs
    kept = {name: str(attrs[name]) for name in ("long_name", "units", "origin") if name in attrs}
    return {"long_name": user_name(cohort, TIME), **kept}


def time_names(cohort: xr.Dataset) -> dict[str, str]:
    time = time_attributes(cohort)
    return {
        "time_name": time["long_name"],
        "time_units": time.get("units", ""),
        "time_origin": time.get("origin", ""),
    }


def _describe_covariates(result: xr.Dataset, cohort: xr.Dataset) -> None:
    attrs, group = result.attrs, result.attrs["group_name"]
    doubts = doubts_of_groups(cohort, group, result["group"].values.tolist())
    if "adjust" in attrs:
        names = stored_list(result, "adjust")
        uses, more = uses_and_doubts(cohort, names, None if attrs.get("cluster") else group)
        attrs["covariate_uses"] = json.dumps(uses)
        doubts += more
    if attrs.get("is_exposure"):
        doubts += doubts_of_exposure(cohort, group)
    attrs["warnings"] = json.dumps([*doubts, *stored_list(result, "warnings")])


def finished(
    result: xr.Dataset, cohort: xr.Dataset, function: str, arguments: Mapping[str, Any]
) -> xr.Dataset:
    """Record the cohort's story and the call that gives this result again, and give its warnings.

    `arguments` are those besides the cohort and the groups. Any that are None are left out.
    """
    groups = {"group": result.attrs["group_name"], "groups": result["group"].values.tolist()}
    if (where := arguments.get("where")) is not None:
        conditions = where_without_ids(cohort, where)
        arguments = {**arguments, "where": conditions[0] if isinstance(where, str) else conditions}
    if result.attrs.get("is_exposure"):
        groups = {}
    first, *rest = arguments.items()
    lines = [
        f"    {name}={given!r},\n"
        for name, given in dict([first, *groups.items(), *rest]).items()
        if given is not None
    ]
    libraries = [name for name in ("numpy", "numba", "xarray", "dask") if name in sys.modules]
    versions = {name: sys.modules[name].__version__ for name in libraries}
    _describe_covariates(result, cohort)
    result.attrs.update(
        time_names(cohort),
        source_notes=json.dumps(notes_without_ids(cohort)),
        definition=json.dumps(definition_without_ids(cohort)),
        versions=json.dumps({"xmed": __version__, "python": sys.version.split()[0], **versions}),
        call=f"xmed.{function}(\n    cohort,\n{''.join(lines)})",
    )
    for message in stored_list(result, "warnings"):
        warn(message)
    return result
