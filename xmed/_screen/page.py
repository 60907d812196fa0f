"""A screen's self-contained report."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import xarray as xr

from xmed._report.format import stored_list
from xmed._report.method import Method
from xmed._report.page import svg_image, write_page
from xmed._screen import words
from xmed._screen.plots import CAPTIONS, figure_size, placed_kinds, plot_screen
from xmed._screen.table import as_ranking, n_left_out

_MOST_ROWS, _MOST_DRAWN = 200, 25


def write_screen_report(screen: xr.Dataset, method: Method, path: str | os.PathLike[str]) -> None:
    content = {**_content(as_ranking(screen), method), "figures": _figures(screen, method)}
    write_page(screen, method, content, path)


def _content(screen: xr.Dataset, method: Method) -> dict[str, Any]:
    cut = f" (the first {_MOST_ROWS})" if screen["pvalue"].count() > _MOST_ROWS else ""
    tables = {
        f"Ranking{cut}": words.ranked_table(screen, method, _MOST_ROWS),
        "Not tested: the commonest reasons": words.untested_table(screen, 20),
    }
    return {
        "title": words.title(screen),
        "finding": words.finding(screen, method),
        "warnings": stored_list(screen, "warnings"),
        "answers": {},
        "tables": {heading: table for heading, table in tables.items() if len(table)},
        "settings": words.settings(screen, method),
    }


def _figures(screen: xr.Dataset, method: Method) -> list[tuple[str, str]]:

    if not screen["pvalue"].count():
        return []
    figures = []
    for kind in (*placed_kinds(screen)[:1], *method.report_plots):
        if kind == "forest" and not screen["effect"].count():
            continue
        if kind == "qq" and n_left_out(screen):  # chance says nothing of p-values that were picked
            continue
        draw = partial(plot_screen, screen, method, most=_MOST_DRAWN, kind=kind)
        figures.append((svg_image(draw, figure_size(screen, _MOST_DRAWN, kind)), CAPTIONS[kind]))
    return figures
