"""The commands that describe or make a cohort: `xmed info`, `xmed ingest` and `xmed simulate`."""

from __future__ import annotations

import itertools
import json
import math
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import click
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from xmed._cli.cluster import cluster_options
from xmed._cli.inputs import as_read_options, column_options, input_options, is_store, loaded_cohort
from xmed._cli.outputs import require_safe_outputs
from xmed._cohort import layout
from xmed._cohort.arrays import array_outcomes, as_matrices, own_sizes, select_cells
from xmed._cohort.definition import definition_of
from xmed._cohort.layout import IS_BASELINE
from xmed._cohort.simulate import simulate as simulate_cohort
from xmed._core.errors import InputError, warn
from xmed._io.definition.search import search_codes, text_matches
from xmed._io.ingest.api import in_memory, ingest_source
from xmed._io.ingest.codes import code_counts
from xmed._io.source import open_source
from xmed._io.store.cohorts import open_cohort, save_cohort
from xmed._io.store.pending import place_of
from xmed._report.saving import replacing, require_store_name
from xmed._report.text import printable, time_label, time_numbers
from xmed._screen.table import TABLE_ENDINGS
from xmed._study.options import seed_from

_MOST_LEVELS = 10


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@column_options
@click.option(
    "--search",
    metavar="TEXT",
    help="List the codes with this text or glob in them or their labels, and their subjects.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@input_options
def info(
    source: str,
    values: tuple[str, ...],
    covariates: tuple[str, ...],
    search: str | None,
    as_json: bool,
    read_options: Mapping[str, Any],
) -> None:
    """Describe a cohort: its subjects, times, outcomes or codes, and covariates."""
    if search is not None:
        codes = _searched(source, read_options, search)
        click.echo(json.dumps({"codes": codes}, indent=2) if as_json else _found(codes, search))
        return
    with loaded_cohort(source, read_options, values, covariates) as cohort:
        summary = describe(cohort, read=True)
    click.echo(json.dumps(summary, indent=2) if as_json else render(summary))


def _searched(source: str, read_options: Mapping[str, Any], search: str) -> list[dict[str, Any]]:
    if not is_store(source):
        return search_codes(source, as_read_options(read_options), search)
    warn("A store has only its outcomes. Search the extract for diagnoses and other events.")
    with loaded_cohort(source, read_options, (), ()) as cohort:
        codes = _codes(cohort) if layout.is_events(cohort) else []
    names, labels = (pa.array([c[key] for c in codes], pa.string()) for key in ("name", "label"))
    hits = text_matches(names, search) | text_matches(labels, search)
    return [
        {key: code[key] for key in ("name", "subjects", "label")}
        | {"events": code["readings"], "kind": "code"}
        for code in itertools.compress(codes, hits)
    ]


def _found(codes: Sequence[dict[str, Any]], search: str) -> str:
    lines = ["subjects      events  code" if codes else f"No code or label has {search!r}."]
    for code in codes:
        kind = "" if code["kind"] == "code" else f"({code['kind']})"
        lines.append(_code_line(code, code["events"], kind))
    return _for_terminal(lines)


def _for_terminal(lines: Sequence[str]) -> str:
    return "\n".join(printable(line).replace("\n", "\\n") for line in lines)


def describe(cohort: xr.Dataset, *, read: bool) -> dict[str, Any]:
    """With `read`, also what takes a pass over the readings."""
    rowsize = layout.checked_rowsize(cohort)
    time, outcomes = cohort[layout.TIME], layout.outcomes(cohort)
    if layout.is_events(cohort):
        outcomes.pop(IS_BASELINE, None)
    outcomes |= array_outcomes(cohort)
    changing = layout.changing_covariates(cohort)
    covariates = layout.covariates(cohort) | changing
    summary: dict[str, Any] = {
        "n_subjects": len(rowsize),
        "n_observations": cohort.sizes[layout.OBS],
        "readings_per_subject": _spread(rowsize),
        "time": {"name": time.attrs.get("long_name", layout.TIME)},
        "outcomes": [_outcome(cohort, name, key) for name, key in outcomes.items()],
        "covariates": [
            {"name": name, **({"changes": True} if name in changing else {})} for name in covariates
        ],
        "codes": _codes(cohort) if layout.is_events(cohort) else [],
        "definition": definition_of(cohort),
        "notes": cohort.attrs.get(layout.NOTES, "").splitlines(),
    }
    summary["time"] |= {key: time.attrs.get(key) for key in ("units", "origin")}
    summary["time"] |= {} if layout.has_times(cohort) else {"untimed": True}
    if read and time.size:
        matrices = as_matrices(cohort, list(outcomes.values()))
        counts = [xr.Variable((layout.OBS, f"of {at}"), m) for at, m in enumerate(matrices)]
        lazy = {f"count {at}": each.count(layout.OBS) for at, each in enumerate(counts)}
        times = time.variable
        lazy |= {"start": times.fillna(np.inf).min(), "stop": times.fillna(-np.inf).max()}
        for name in changing.values():  # comparing reads it, which checks its checksums
            lazy[f"changing {name}"] = (cohort.variables[name] == cohort.variables[name]).sum()
        totals = xr.Dataset({**lazy, "timed": times.count()}).compute().variables
        summary["time"]["missing"] = time.size - int(totals["timed"])
        if totals["timed"]:
            summary["time"] |= {end: float(totals[end]) for end in ("start", "stop")}
        by_cell = (count for at in range(len(counts)) for count in totals[f"count {at}"].values)
        for entry in summary["outcomes"]:
            own = np.fromiter(itertools.islice(by_cell, entry.get("cells", 1)), np.int64)
            entry |= {"readings": int(own.sum()), "missing": int((time.size - own).sum())}
            entry |= {"empty_cells": int((own == 0).sum())} if "cells" in entry else {}
        for entry, key in zip(summary["covariates"], covariates.values(), strict=True):
            if "changes" not in entry:
                entry |= _levels(cohort.variables[key])
    return summary


def _outcome(cohort: xr.Dataset, name: str, key: Hashable) -> dict[str, Any]:
    sizes = {str(dim): size for dim, size in own_sizes(cohort, key).items()}
    return {"name": name} | (
        {"dimensions": sizes, "cells": math.prod(sizes.values())} if sizes else {}
    )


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


def _levels(covariate: xr.Variable) -> dict[str, Any]:
    values = covariate.values
    counts = pd.Series(values).value_counts().drop("", errors="ignore").sort_index()
    found: dict[str, Any] = {"missing": len(values) - int(counts.sum()), "distinct": len(counts)}
    if len(counts) <= _MOST_LEVELS:
        found["levels"] = {str(level): int(count) for level, count in counts.items()}
        if labels := covariate.attrs.get("value_labels"):
            found["value_labels"] = json.loads(labels)
    return found


def render(summary: dict[str, Any], *, brief: bool = False) -> str:
    spread = summary["readings_per_subject"]
    each = " ({min:,} to {max:,} each, median {median:g})".format(**spread) if spread else ""
    if spread and spread["min"] == spread["max"]:
        each = f" ({spread['min']:,} each)"
    lines = [
        f"subjects   {summary['n_subjects']:,}",
        f"readings   {summary['n_observations']:,}{each}",
        f"time       {_time_line(summary['time'])}",
    ]
    for entry in summary["outcomes"]:
        counts = ": {readings:,} readings" if "readings" in entry else ""
        counts += ", {missing:,} missing" if entry.get("missing") else ""
        counts += ", {empty_cells:,} cells empty" if entry.get("empty_cells") else ""
        sizes = ", ".join(f"{dim}: {size:,}" for dim, size in entry.get("dimensions", {}).items())
        lines.append(f"outcome    {entry['name']}{sizes and f' ({sizes})'}{counts.format(**entry)}")
    lines += [f"covariate  {_covariate_line(entry)}" for entry in summary["covariates"]]
    if summary["codes"]:
        lines.append(f"codes      {len(summary['codes']):,}")
    lines += [f"defined    {step}" for step in summary["definition"]]
    if not brief:
        lines += [f"note       {note}" for note in summary["notes"]]
        lines += _code_lines(summary["codes"])
    return _for_terminal(lines)


def _time_line(time: dict[str, Any]) -> str:
    if time.get("untimed"):
        return "none"
    name, units, origin = (time[key] or "" for key in ("name", "units", "origin"))
    line = time_label(name, units, origin)
    if name == layout.TIME and line != name:  # the row's heading says so already
        line = line.removeprefix(f"{name} (").removesuffix(")")
    if "start" in time:
        line += f": {' to '.join(time_numbers(sorted({time['start'], time['stop']})))}"
    return line + (f", {time['missing']:,} missing" if time.get("missing") else "")


def _covariate_line(entry: dict[str, Any]) -> str:
    if "changes" in entry:
        return f"{entry['name']}: changes within subjects, and is kept for each reading"
    if "distinct" not in entry:
        return entry["name"]
    levels, labels = [], entry.get("value_labels", {})
    for level, count in entry.get("levels", {}).items():
        label = labels.get(level) or labels.get(level.removesuffix(".0"))
        levels.append(f"{level} = {label} ({count:,})" if label else f"{level} ({count:,})")
    missing = f", {entry['missing']:,} missing" if entry["missing"] else ""
    return f"{entry['name']}: " + (", ".join(levels) or f"{entry['distinct']:,} values") + missing


def _code_lines(codes: Sequence[dict[str, Any]]) -> list[str]:
    lines = ["", "subjects    readings  code"] if codes else []
    for code in codes:
        unit = f"({code['unit']})" if code["unit"] not in code["name"] else ""
        lines.append(_code_line(code, code["readings"], unit))
    return lines


def _code_line(code: dict[str, Any], rows: int, aside: str) -> str:
    words = "  ".join(filter(None, (code["name"], aside, " ".join(code["label"].split()))))
    return f"{code['subjects']:>8,}  {rows:>10,}  {words}"


# --- `xmed ingest`.


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.argument("store")
@column_options
@click.option("--overwrite", is_flag=True, help="Replace an existing cohort store.")
@input_options
@cluster_options
def ingest(
    sources: tuple[str, ...],
    store: str,
    values: tuple[str, ...],
    covariates: tuple[str, ...],
    overwrite: bool,
    read_options: Mapping[str, Any],
) -> None:
    """Write a cohort STORE from files, globs, folders or URLs of any size and row order."""
    require_safe_outputs(sources, read_options, store=store)
    found = open_source(
        list(sources), as_read_options(read_options, values=values, covariates=covariates)
    )
    if choices := read_options.get("select"):
        save_cohort(select_cells(in_memory(found), choices), store, overwrite)
        cohort = open_cohort(store)
    else:
        cohort = ingest_source(found, place_of(store, None), overwrite)
    click.echo(printable(f"Wrote {store}"))
    click.echo(render(describe(cohort, read=False), brief=True))


# --- `xmed simulate`.


def _numbers(kind: type) -> Callable[..., Any]:
    def parse(_: Any, __: Any, text: str) -> Any:
        try:
            return tuple(kind(item) for item in text.split(","))
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a number, or two with a comma.") from None

    return parse


@click.command(context_settings={"show_default": True})
@click.argument("output")
@click.option("-n", "--n", default=100, help="Subjects in group x.")
@click.option("-m", "--m", default=70, help="Subjects in group y.")
@click.option("--example", default=1, help="1: the groups are alike. 2: they differ in shape.")
@click.option("--sigma", default="0", callback=_numbers(float), help="The noise's SD, or X,Y.")
@click.option("--visits", default="2,10", callback=_numbers(int), help="N, or FEWEST,MOST.")
@click.option("--dense", is_flag=True, help="Measure everyone at the same N times.")
@click.option("--seed", type=click.IntRange(min=0), help="Default: drawn, and reported.")
@click.option("--overwrite", is_flag=True, help="Replace OUTPUT if it exists.")
def simulate(output: str, seed: int | None, overwrite: bool, **design: Any) -> None:
    """Write one of the paper's examples to a .csv or .parquet file, or else to a store.

    A table has the columns id, time, value and group.
    """
    seed = seed_from(seed)
    cohort = simulate_cohort(**design, rng=seed)
    if not output.lower().endswith(TABLE_ENDINGS):
        require_store_name(output, ".csv, .parquet or .zarr")
        save_cohort(cohort, output, overwrite)
    elif os.path.exists(output) and not overwrite:
        raise InputError(f"{output} exists. Pass --overwrite to replace it.")
    else:
        rows = np.repeat(cohort["subject"].values, cohort["rowsize"].values)
        columns = {name: cohort[name].values for name in ("time", "value")}
        table = pd.DataFrame({"id": rows, **columns, "group": cohort["group"].values[rows]})
        with replacing(output) as partial:
            write = table.to_csv if output.lower().endswith(".csv") else table.to_parquet
            write(partial, index=False)
    sizes = cohort.sizes
    click.echo(f"{output}: {sizes['subject']:,} subjects, {sizes['obs']:,} readings, seed {seed}")
