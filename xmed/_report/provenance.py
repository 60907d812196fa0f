"""What every result records of where it came from, so that it can be understood and repeated."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xmed._cohort.definition import definition_without_ids
from xmed._cohort.layout import TIME, user_name
from xmed._cohort.notes import notes_without_ids
from xmed._cohort.select import where_without_ids
from xmed._core.errors import warn
from xmed._report.format import stored_list
from xmed._study.covariate_use import doubts_of_exposure, doubts_of_groups, uses_and_doubts
from xmed._version import __version__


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
