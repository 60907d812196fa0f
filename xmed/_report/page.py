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
from xmed._report.comparability import (
    MOST_BALANCE_ROWS,
    balance_cells,
    balance_summary,
    brief_balance,
    flow_cells,
    worst_balanced,
)
from xmed._report.format import stored_list
from xmed._report.method import Method
from xmed._report.text import printable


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


def notebook_html(result: xr.Dataset, method: Method) -> str:
    content = _test_content(result, method)
    return _TEMPLATES.get_template("notebook.html").render(content, balance=brief_balance(result))


def write_report(result: xr.Dataset, method: Method, path: str | os.PathLike[str]) -> None:
    content = {**_test_content(result, method), "figures": _test_figures(result, method)}
    write_page(result, method, content | {"compared": _comparability(result, method)}, path)


def write_page(
    result: xr.Dataset, method: Method, content: dict[str, Any], path: str | os.PathLike[str]
) -> None:
    """Of a result or a screen, with what both record of where they came from."""
    versions = json.loads(result.attrs["versions"])
    page = _TEMPLATES.get_template("report.html").render(
        {"compared": None, **content},
        method=method.words.SOURCE,
        stacked=saving.is_screen(result),
        source_notes=stored_list(result, "source_notes"),
        definition=stored_list(result, "definition"),
        call=result.attrs["call"],
        command=result.attrs.get("command"),
        versions=", ".join(f"{name} {version}" for name, version in versions.items()),
    )
    with saving.replacing(path) as pending:
        pending.write_text(page, encoding="utf-8")


def _test_content(result: xr.Dataset, method: Method) -> dict[str, Any]:
    wording = method.words
    return {
        "title": wording.title(result),
        "finding": wording.finding(result),
        "warnings": stored_list(result, "warnings"),
        "answers": wording.answers(result),
        "tables": wording.tables(result),
        "settings": wording.settings(result),
    }


def _test_figures(result: xr.Dataset, method: Method) -> list[tuple[str, str]]:
    plots = method.plots()
    size = 5.8, 4.0 + 0.1 * result.sizes["group"]
    return [
        (svg_image(partial(draw, result), size), plots.CAPTIONS[name])
        for name, draw in plots.drawings_of(result).items()
    ]


def _comparability(result: xr.Dataset, method: Method) -> dict[str, Any] | None:
    """The section of an adjusted or weighted result. Those before format 4 have only a part."""
    from xmed._report.figures import COMPARABILITY_CAPTIONS, comparability_drawings

    has_balance = "covariate" in result.dims
    if not has_balance and "exclusion" not in result.dims:
        return None
    count, has_crude = result.sizes.get("covariate", 0), "crude_log10_pvalue" in result
    size = 5.8, 4.0 + 0.1 * max(result.sizes["group"], count if count <= MOST_BALANCE_ROWS else 0)
    return {
        "flow": flow_cells(result) if "exclusion" in result.dims else None,
        "unlabelled": int(result.attrs["n_subjects_unlabelled"]),
        "weighting": method.words.weighting_note(result) if has_balance else "",
        "summary": balance_summary(result) if has_balance else "",
        "balance": balance_cells(worst_balanced(result, MOST_BALANCE_ROWS))
        if has_balance
        else None,
        "all_balance": balance_cells(result) if count > MOST_BALANCE_ROWS else None,
        "figures": [
            (svg_image(partial(draw, result), size), COMPARABILITY_CAPTIONS[name])
            for name, draw in comparability_drawings(result).items()
        ],
        "crude": method.words.crude_table(result) if has_crude else None,
    }


def svg_image(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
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
