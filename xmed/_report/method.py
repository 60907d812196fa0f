"""What a method provides, so that no shared code asks which method it has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import pandas as pd
import xarray as xr

from xmed._study.options import Offer
from xmed._study.outcomes import Outcome
from xmed._study.question import Call

if TYPE_CHECKING:
    from xmed._report.figures import Drawing


class Words(Protocol):
    """A method's module `words`. Each function takes a result's Dataset, or a screen's."""

    SOURCE: str

    def title(self, result: xr.Dataset) -> str: ...
    def finding(self, result: xr.Dataset) -> str: ...
    def answers(self, result: xr.Dataset) -> dict[str, str]: ...
    def tables(self, result: xr.Dataset) -> dict[str, pd.DataFrame]: ...
    def settings(self, result: xr.Dataset) -> dict[str, str]: ...
    def as_text(self, result: xr.Dataset, with_warnings: bool = True) -> str: ...
    def weighting_note(self, result: xr.Dataset) -> str: ...
    def crude_table(self, result: xr.Dataset) -> pd.DataFrame: ...
    def screen_caveat(self, screen: xr.Dataset) -> str: ...
    def screen_contrast(self, screen: xr.Dataset) -> str: ...
    def screen_settings(self, screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]: ...
    def screen_columns(self, table: pd.DataFrame) -> dict[str, Any]: ...
    def screen_json(self, screen: xr.Dataset) -> dict[str, Any]: ...


class Plots(Protocol):
    """A method's module `plots`."""

    CAPTIONS: dict[str, str]

    def drawings_of(self, result: xr.Dataset) -> dict[str, Drawing]: ...
    def plot_result(self, result: xr.Dataset, kind: str, ax: Any) -> Any: ...


class Ranked(NamedTuple):
    table: xr.Dataset
    outcomes: list[Outcome]
    keywords: Mapping[str, Any]  # that give it again


@dataclass(frozen=True)
class Method:
    offer: Offer
    tests: tuple[str, ...]  # what its results have as their attribute `test`
    words: Words
    plots: Callable[[], Plots]  # a function, so that matplotlib is imported only to draw
    screen: Callable[[Call, int, Any], Ranked]  # given min_subjects, and any checkpoint
    screen_columns: tuple[str, ...]  # that its tables and figures need
    screen_plots: tuple[str, ...]  # the first is the default
    report_plots: tuple[str, ...]  # of a screen

    def gave(self, result: xr.Dataset) -> bool:
        """Screens of format 1 do not name their method, as there was only one."""
        return result.attrs.get("test", "med") in self.tests
