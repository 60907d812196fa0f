"""The score test as users call it. It imports its machinery when it is first called."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd
import xarray as xr

from xmed._core.arguments import Label, Name, Names, Time
from xmed._core.choices import PARTS
from xmed._report.method import Method, Plots, Ranked
from xmed._report.result import BaseResult, finished
from xmed._score import words
from xmed._score.words import intervals, pair_table, screen_json
from xmed._study.options import SCORE, refusing_other_options
from xmed._study.question import Call

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@refusing_other_options(SCORE)
def score_test(
    cohort: xr.Dataset,
    value: Name,
    group: Name,
    groups: Sequence[Label] | None = None,
    adjust: Names | None = None,
    cluster: Name | None = None,
    domain: Sequence[Time] | None = None,
    *,
    where: str | Sequence[str] | None = None,
    baseline: Name = None,
    reference: Label | None = None,
    categorical: Names | None = None,
    weights: Name = None,
    paired: bool = True,
) -> ScoreResult:
    """Test whether groups have the same distribution at every time, given covariates.

    It works on ranks, needs no resampling, and gives the size of a difference with its interval.
    It is not in Zhu and Wang's paper. For a few dozen subjects, use `med_test`.

    Work runs on the active `distributed.Client`, or else on Dask's threads.

    Args:
        cohort: A cohort, in memory or lazy.
        value: The outcome or event code.
        group: The covariate that gives each subject's group.
        groups: The groups to compare. Default: all, in sorted order. Three or more give an
            omnibus test and pairwise comparisons.
        adjust: One or more covariates, or patterns such as "dx_*": numbers, text, booleans or
            dates. Subjects who lack one are left out and counted.
            Unless a covariate has that name, "baseline" is a trial's
            own baseline, or else the last reading at or before time zero. Only readings after
            both are then tested.
        cluster: The covariate that names sets of dependent subjects, such as wards, families
            or matched pairs.
        domain: `(start, stop)` of the readings to test, ends included, so `(52, 52)` tests one
            visit. Default: all.
        where: Conditions on covariates that subjects must meet, such as "age >= 65".
        baseline: The column that holds each subject's baseline, in place of that reading. It is
            adjusted for, and only readings after time zero are tested.
        reference: The group that each of the others is set against, such as "placebo". Default:
            every pair is compared, and an effect is the earlier group's minus the later one's.
        categorical: Covariates whose numbers are codes, such as a site's, and not amounts.
        weights: The covariate that holds each subject's sampling or propensity weight. Its scale
            changes nothing. Subjects whose weight is missing or zero are left out and counted.
        paired: If `group` is a dimension of the outcome, a member under several of its labels is
            a cluster. False says that equal labels are different members.

    Raises:
        InputError: If the data or the settings cannot be used. It is a `ValueError`.

    Examples:
        >>> cohort = xmed.simulate(300, 300, example=2, rng=0)
        >>> result = xmed.score_test(cohort, "value", "group")
        >>> result.differs_in
        ('shape',)
    """
    call = Call.of(SCORE, locals())
    from xmed._score.result import as_dataset
    from xmed._score.run import run_score_test

    found = run_score_test(call.cohort, call.question)
    result = as_dataset(found, call)
    keywords = {"value": found.outcome.name, **call.keywords()}
    return ScoreResult(finished(result, call.cohort, "score_test", keywords))


# --- The result of a score test.

PlotKind = Literal["quantiles", "effect", "balance", "subjects", "overlap"]


def _plots() -> Plots:
    from xmed._score import plots

    return plots


def _screen(call: Call, min_subjects: int, checkpoint: Any) -> Ranked:
    from xmed._score.screen import run_screen

    return run_screen(call, min_subjects, checkpoint)


METHOD = Method(
    SCORE,
    ("score",),
    words,
    _plots,
    _screen,
    screen_columns=(
        *("effect", "effect_low", "effect_high", "log10_pvalue", "caution", "differs_in"),
        *("pvalue_level", "pvalue_course", "pvalue_shape", "effect_pvalue"),
    ),
    screen_plots=("forest", "ranking", "qq"),
    report_plots=("forest", "qq"),
)


class ScoreResult(BaseResult):
    """What `score_test` returns. It holds no subject's id or readings.

    A centile is a reading's rank among those of its time, from 0 to 1. An effect is one
    group's mean centile minus another's: the first's minus the second's, or with a `reference`,
    each other group's minus its. With three or more groups, `effect` and its error, interval and
    p-value are those of the first row of `pairwise`.

    Examples:
        >>> result = xmed.score_test(xmed.simulate(50, 50, rng=0), "value", "group")
        >>> low, high = result.effect_interval
        >>> low < result.effect < high
        True
    """

    _method = METHOD

    @property
    def statistic(self) -> float:
        """The evidence on the scale of a z-score: the one with the same two-sided p-value."""
        return float(self._dataset["statistic"])

    @property
    def log10_pvalue(self) -> float:
        """The p-value's logarithm to base 10. It goes on where `pvalue` stops, at 1e-300."""
        return float(self._dataset["log10_pvalue"])

    @property
    def parts(self) -> dict[str, float]:
        """The p-values of "level", "course" and "shape", adjusted for being three.

        A part that the readings cannot show, such as the shape of a binary outcome, has 1.
        """
        return dict(zip(PARTS, self._dataset["part_pvalue"].values.tolist(), strict=True))

    @property
    def differs_in(self) -> tuple[str, ...]:
        """Which of "level", "course" and "shape" can be claimed to differ, at level 0.05.

        Course and shape count only where they differ by more than a shift would give.
        """
        return words.differs_in(self._dataset)

    @property
    def effect(self) -> float:
        """The difference in mean centile. Without covariates it estimates P(X > Y) - 1/2."""
        return words.first_effect(self._dataset)[0]

    @property
    def effect_error(self) -> float:
        """The effect's standard error."""
        return float(self._dataset["pair_effect_error"][0])

    @property
    def effect_interval(self) -> tuple[float, float]:
        """The effect's 95% confidence interval."""
        return words.first_effect(self._dataset)[1:]

    @property
    def effect_pvalue(self) -> float:
        """The effect's own p-value: at most 0.05 just when its interval leaves out zero.

        It is NaN in a result that was saved in format 2.
        """
        return float(self._dataset["pair_effect_pvalue"][0])

    @property
    def curves(self) -> xr.Dataset:
        """Over time: `effect`, `effect_error`, the simultaneous band `effect_low` to
        `effect_high`, `differs`, `quantiles` and `subjects_in_window`.

        With three or more groups, the effects also run along `pair`, as the rows of `pairwise`.
        """
        over_time = [name for name, each in self._dataset.items() if "time" in each.dims]
        curves = self._dataset[over_time].drop_attrs(deep=False).copy(deep=True)
        return curves.squeeze("pair") if curves.sizes["pair"] == 1 else curves

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The stretches of time over which one group of any pair is clearly the higher.

        Each begins and ends where the effect's band leaves out zero, and runs through dips in which
        the effect keeps its sign and about half its size. `pairwise` has each pair's own.
        """
        return intervals(self._dataset)

    @property
    def pairwise(self) -> pd.DataFrame:
        """A row for each pair of three or more groups, with Holm-adjusted p-values."""
        return pair_table(self._dataset)

    @overload
    def plot(self, kind: Literal["overview"] = "overview", ax: Axes | None = None) -> Figure: ...

    @overload
    def plot(self, kind: PlotKind, ax: Axes | None = None) -> list[Artist]: ...

    def plot(
        self, kind: Literal["overview"] | PlotKind = "overview", ax: Axes | None = None
    ) -> Figure | list[Artist]:
        """Draw the result with matplotlib.

        Args:
            kind: "quantiles", "effect", "balance", "subjects", or "overview" for them all.
            ax: The axes to draw on. The overview takes their place in the figure.

        Returns:
            The list of artists, or the figure for the overview.
        """
        return _plots().plot_result(self._dataset, kind, ax)

    def _json_fields(self) -> dict[str, Any]:
        dataset = self._dataset
        curve = dataset[["effect", "effect_low", "effect_high"]].isel(pair=0)
        return {
            "log10_pvalue": self.log10_pvalue,
            "parts": self.parts,
            "differs_in": self.differs_in,
            "effect": self.effect,
            "effect_error": self.effect_error,
            "effect_interval": self.effect_interval,
            "effect_pvalue": self.effect_pvalue,
            "effect_over_time": curve.to_dataframe().reset_index().to_dict("records"),
            **screen_json(dataset),
            "n_clusters": dataset.attrs["n_clusters"] or None,
            "n_subjects_lacking": json.loads(dataset.attrs["n_subjects_lacking"]),
            "balance": self.balance.reset_index().to_dict("records"),
        }
