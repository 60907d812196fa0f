"""`xmed info`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from xmed._cli.inputs import column_options, input_options, loaded_cohort
from xmed._cohort import layout
from xmed._io.ingest.codes import code_counts

_MOST_LEVELS = 10


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@column_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@input_options
def info(
    source: str,
    values: tuple[str, ...],
    covariates: tuple[str, ...],
    as_json: bool,
    read_options: Mapping[str, Any],
) -> None:
    """Describe a cohort: its subjects, times, outcomes or codes, and covariates."""
    with loaded_cohort(source, read_options, values, covariates) as cohort:
        summary = describe(cohort, read=True)
    click.echo(json.dumps(summary, indent=2) if as_json else render(summary))


def describe(cohort: xr.Dataset, *, read: bool) -> dict[str, Any]:
    """With `read`, also what takes a pass over the readings."""
    rowsize = layout.checked_rowsize(cohort)
    time, outcomes = cohort[layout.TIME], layout.outcomes(cohort)
    summary: dict[str, Any] = {
        "n_subjects": len(rowsize),
        "n_observations": cohort.sizes[layout.OBS],
        "readings_per_subject": _spread(rowsize),
        "time": {"name": time.attrs.get("long_name", layout.TIME)},
        "outcomes": [{"name": name} for name in outcomes],
        "covariates": [{"name": name} for name in layout.covariates(cohort)],
        "codes": _codes(cohort) if layout.is_events(cohort) else [],
        "notes": cohort.attrs.get(layout.NOTES, "").splitlines(),
    }
    summary["time"] |= {key: time.attrs.get(key) for key in ("units", "origin")}
    if read and time.size:
        lazy = {f"count {name}": cohort[key].count() for name, key in outcomes.items()}
        lazy |= {"start": time.fillna(np.inf).min(), "stop": time.fillna(-np.inf).max()}
        totals = xr.Dataset({**lazy, "timed": time.count()}).compute()
        summary["time"]["missing"] = time.size - int(totals["timed"])
        if totals["timed"]:
            summary["time"] |= {end: float(totals[end]) for end in ("start", "stop")}
        for entry in summary["outcomes"]:
            count = int(totals[f"count {entry['name']}"])
            entry |= {"readings": count, "missing": time.size - count}
        for entry in summary["covariates"]:
            entry |= _levels(layout.find_covariate(cohort, entry["name"]).values)
    return summary


def _spread(rowsize: np.ndarray) -> dict[str, float]:
    if not len(rowsize):
        return {}
    return {"min": int(rowsize.min()), "median": np.median(rowsize), "max": int(rowsize.max())}


def _codes(cohort: xr.Dataset) -> list[dict[str, Any]]:
    readings, subjects = code_counts(cohort)
    table = pd.DataFrame(
        {
            "name": cohort[layout.CODE_NAME].values,
            "subjects": subjects,
            "readings": readings,
            "unit": cohort[layout.CODE_UNIT].values,
            "label": cohort[layout.CODE_LABEL].values,
        }
    )
    return table.sort_values("subjects", ascending=False, kind="stable").to_dict("records")


def _levels(values: np.ndarray) -> dict[str, Any]:
    counts = pd.Series(values).value_counts().drop("", errors="ignore").sort_index()
    found: dict[str, Any] = {"missing": len(values) - int(counts.sum()), "distinct": len(counts)}
    if len(counts) <= _MOST_LEVELS:
        found["levels"] = {str(level): int(count) for level, count in counts.items()}
    return found


def render(summary: dict[str, Any], *, brief: bool = False) -> str:
    spread = summary["readings_per_subject"]
    each = " ({min:,} to {max:,} each, median {median:g})".format(**spread) if spread else ""
    lines = [
        f"subjects   {summary['n_subjects']:,}",
        f"readings   {summary['n_observations']:,}{each}",
        f"time       {_time_line(summary['time'])}",
    ]
    for entry in summary["outcomes"]:
        counts = ": {readings:,} readings, {missing:,} missing" if "readings" in entry else ""
        lines.append(f"outcome    {entry['name']}{counts.format(**entry)}")
    lines += [f"covariate  {_covariate_line(entry)}" for entry in summary["covariates"]]
    if summary["codes"]:
        lines.append(f"codes      {len(summary['codes']):,}")
    if not brief:
        lines += [f"note       {note}" for note in summary["notes"]]
        lines += _code_lines(summary["codes"])
    return "\n".join(lines)


def _time_line(time: dict[str, Any]) -> str:
    line = time["name"]
    line += ": {start:g} to {stop:g}".format(**time) if "start" in time else ""
    line += f", unit: {time['units']}" if time["units"] else ""
    line += f", since {time['origin']}" if time["origin"] else ""
    return line + (f", {time['missing']:,} missing" if time.get("missing") else "")


def _covariate_line(entry: dict[str, Any]) -> str:
    if "distinct" not in entry:
        return entry["name"]
    levels = [f"{level} ({count:,})" for level, count in entry.get("levels", {}).items()]
    missing = f", {entry['missing']:,} missing" if entry["missing"] else ""
    return f"{entry['name']}: " + (", ".join(levels) or f"{entry['distinct']:,} values") + missing


def _code_lines(codes: Sequence[dict[str, Any]]) -> list[str]:
    lines = ["", "subjects    readings  code"] if codes else []
    for code in codes:
        unit = f"({code['unit']})" if code["unit"] not in code["name"] else ""
        words = "  ".join(filter(None, (code["name"], unit, " ".join(code["label"].split()))))
        lines.append(f"{code['subjects']:>8,}  {code['readings']:>10,}  {words}")
    return lines
