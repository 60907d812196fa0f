"""Results as HTML: a self-contained report, and a short form for notebooks."""

from __future__ import annotations

import base64
import io
import json
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import xarray as xr

from xmed._report import saving
from xmed._report.format import stored_list
from xmed._report.methods import method_of
from xmed._report.text import printable
from xmed._screen import words as screen_text
from xmed._screen.table import as_ranking, n_left_out


def _shown(value: object) -> object:
    """Users' text with control characters and direction overrides written as escapes."""
    return printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


_TEMPLATES = jinja2.Environment(
    finalize=_shown,
    loader=jinja2.PackageLoader("xmed._report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_MOST_ROWS, _MOST_DRAWN = 200, 25


def notebook_html(result: xr.Dataset) -> str:
    return _TEMPLATES.get_template("notebook.html").render(_test_content(result))


def write_report(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    if saving.is_screen(result):
        content = {**_screen_content(as_ranking(result)), "figures": _screen_figures(result)}
    else:
        content = {**_test_content(result), "figures": _test_figures(result)}
    versions = json.loads(result.attrs["versions"])
    page = _TEMPLATES.get_template("report.html").render(
        content,
        method=method_of(result).text.METHOD,
        stacked=saving.is_screen(result),
        source_notes=stored_list(result, "source_notes"),
        definition=stored_list(result, "definition"),
        call=result.attrs["call"],
        command=result.attrs.get("command"),
        versions=", ".join(f"{name} {version}" for name, version in versions.items()),
    )
    with saving.replacing(path) as pending:
        pending.write_text(page, encoding="utf-8")


def _test_content(result: xr.Dataset) -> dict[str, Any]:
    wording = method_of(result).text
    return {
        "title": wording.title(result),
        "finding": wording.finding(result),
        "warnings": stored_list(result, "warnings"),
        "answers": wording.answers(result),
        "tables": wording.tables(result),
        "settings": wording.settings(result),
    }


def _screen_content(screen: xr.Dataset) -> dict[str, Any]:
    cut = f" (the first {_MOST_ROWS})" if screen["pvalue"].count() > _MOST_ROWS else ""
    tables = {
        f"Ranking{cut}": screen_text.ranked_table(screen, _MOST_ROWS),
        "Not tested: the commonest reasons": screen_text.untested_table(screen, 20),
    }
    return {
        "title": screen_text.title(screen),
        "finding": screen_text.finding(screen),
        "warnings": stored_list(screen, "warnings"),
        "answers": {},
        "tables": {heading: table for heading, table in tables.items() if len(table)},
        "settings": screen_text.settings(screen),
    }


def _test_figures(result: xr.Dataset) -> list[tuple[str, str]]:
    plots = method_of(result).plots
    size = 5.8, 4.0 + 0.1 * max(result.sizes["group"], result.sizes.get("covariate", 0))
    return [
        (_image(partial(draw, result), size), plots.CAPTIONS[name])
        for name, draw in plots.drawings_of(result).items()
    ]


def _screen_figures(screen: xr.Dataset) -> list[tuple[str, str]]:
    from xmed._screen.plots import CAPTIONS, figure_size, placed_kinds, plot_screen

    if not screen["pvalue"].count():
        return []
    method = method_of(screen)
    figures = []
    for kind in (*placed_kinds(screen), *method.report_plots):
        if kind == "forest" and not screen[method.screen_columns[0]].count():
            continue
        if kind == "qq" and n_left_out(screen):  # chance says nothing of p-values that were picked
            continue
        draw = partial(plot_screen, screen, most=_MOST_DRAWN, kind=kind)
        figures.append((_image(draw, figure_size(screen, _MOST_DRAWN, kind)), CAPTIONS[kind]))
    return figures


def _image(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    """A figure as the address of an SVG image, in which browsers run and fetch nothing."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    # Text stays text, so the browser's fonts cover the scripts that matplotlib's lack.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "xmed", "text.usetex": False}
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    svg = printable(buffer.getvalue().decode()).encode()
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
