"""The estimate as users call it. It imports its machinery when it is first called."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd
import xarray as xr

from xmed._cohort.crossover import as_crossover
from xmed._core.arguments import Label, Name, Names, Time, Times
from xmed._core.choices import Course, Population, ScaleName, TermsRule
from xmed._core.errors import suggesting_keywords
from xmed._estimate import tables, words
from xmed._estimate.tables import model_of, question_fields
from xmed._estimate.words import methods_paragraph
from xmed._report.format import stored_list
from xmed._report.method import Method, Plots, Ranked
from xmed._report.result import BaseResult, finished
from xmed._study.options import ESTIMATE, refusing_other_options
from xmed._study.question import Call

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@refusing_other_options(ESTIMATE)
@suggesting_keywords
def estimate(
    cohort: xr.Dataset,
    value: Name,
    group: Name = None,
    *,
    exposure: Name = None,
    groups: Sequence[Label] | None = None,
    reference: Label | None = None,
    adjust: Names | None = None,
    baseline: Name = None,
    cluster: Name = None,
    at: Time | Times | None = None,
    scale: ScaleName = "linear",
    domain: Sequence[Time] | None = None,
    where: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    categorical: Names | None = None,
    terms: TermsRule = "auto",
    weights: Name = None,
    population: Population = "overlap",
    offset: Name = None,
    threshold: str | None = None,
    course: Course = "auto",
    by: Name = None,
    paired: bool = True,
) -> EstimateResult:
    """Estimate by how much groups differ, in the outcome's own units.

    It fits one model for repeated measures, which on scheduled visits is the MMRM. If the
    group or the exposure changes within subjects, each subject is compared with itself. A group
    that subjects or whole clusters enter and never leave is estimated by imputation.

    Work runs on the active `distributed.Client`, or else on Dask's threads.

    Args:
        cohort: A cohort, in memory or lazy.
        value: The outcome or event code. One of 0s and 1s gives a difference in risk.
        group: The covariate that gives the groups, or a dimension of the outcome.
        exposure: In place of `group`, an amount. The estimate is then for one unit of it.
        groups: The groups to compare. Default: all.
        reference: The group that the others are set against. Default: one named placebo or
            control, or that is false, no or 0; else the first.
        adjust: One or more covariates, or patterns such as "dx_*". They may change within
            subjects. Unless a covariate has that name,
            "baseline" is each subject's baseline reading, and only later readings are
            then used.
        baseline: The covariate that holds the outcome's baseline, in place of that reading.
        cluster: The covariate that names sets of dependent subjects, such as schools.
        at: One or more times to report. Default: each visit, or a few times if they are irregular.
            "each" compares every time of a shared schedule on its own, however many there are.
        scale: "log" compares geometric means by their ratio, as suits a skewed outcome. "odds"
            and "risk" give those ratios for an outcome of 0s and 1s, and "rate" for counts.
        domain: `(start, stop)` of the readings to use, ends included.
        where: Conditions on covariates that subjects must meet, such as "age >= 65".
        confidence: The level of the intervals and bands.
        categorical: Covariates whose numbers are codes, such as those of sites.
        terms: Whether covariates are "linear", as an analysis plan expects, or "flexible", with
            splines, products and changes over time. Default: flexible in a large cohort,
            or where they predict the group.
        weights: The covariate that holds each subject's sampling or propensity weight. Its scale
            changes nothing. Subjects whose weight is missing or zero are left out and counted.
        population: Whom an adjusted answer is about. "overlap" is those who might well have been
            in either group, "all" is everyone, and "exposed" those not in the reference group.
        offset: For a rate, the column of time at risk, for each subject or reading.
        threshold: Such as ">= 7". The outcome is then whether a reading meets it.
        course: "constant" for one effect at all times, or "linear" for a straight line, as an
            analysis plan may prescribe. Nothing is then imputed.
        by: A covariate that gives subgroups, or a factorial trial's other factor. The table gains
            the effect in each, and `interaction` has the differences between those.
        paired: If `group` is a dimension of the outcome, a member under several of its labels is
            compared with itself. False says that equal labels are different members.

    Raises:
        InputError: If the data or the settings cannot be used. It is a `ValueError`.

    Examples:
        >>> cohort = xmed.simulate(300, 300, rng=0)
        >>> in_y = (cohort.group == "y").values.repeat(cohort.rowsize)
        >>> result = xmed.estimate(cohort.assign(value=cohort.value + 2 * in_y), "value", "group")
        >>> average = result.table.iloc[0]
        >>> average.contrast, bool(average.low < 2 < average.high)
        ('y - x', True)
    """
    call = Call.of(ESTIMATE, locals())
    from xmed._estimate.result import as_dataset
    from xmed._estimate.run import run_estimate
    from xmed._estimate.settings import EstimateSettings

    question, settings = call.question, EstimateSettings.of(call)
    cohort = as_crossover(call.cohort, question.outcomes, question.compared, question.adjust)
    found = run_estimate(cohort, question, settings)
    result = as_dataset(found, replace(call, cohort=cohort), settings)
    keywords = {"value": found.outcome.name, **call.keywords()}
    return EstimateResult(finished(result, cohort, "estimate", keywords))


# --- The result of an estimate.

PlotKind = Literal["means", "difference", "start", "forest", "balance", "overlap"]


def _plots() -> Plots:
    from xmed._estimate import plots

    return plots


def _screen(call: Call, min_subjects: int, checkpoint: Any) -> Ranked:
    from xmed._estimate.screen import run_screen

    return run_screen(call, min_subjects, checkpoint)


METHOD = Method(
    ESTIMATE,
    ("estimate",),
    words,
    _plots,
    _screen,
    screen_columns=(
        *("effect", "effect_low", "effect_high", "estimate", "low", "high", "units"),
        *("contrast", "measure", "log10_pvalue", "caution"),
    ),
    screen_plots=("forest", "ranking", "qq"),
    report_plots=("forest", "qq"),
)


class EstimateResult(BaseResult):
    """What `estimate` returns. It holds no subject's id or readings.

    With `scale="log"`, estimates and limits are ratios and means are geometric, while standard
    errors are those of the ratios' logarithms. `pvalue` tests for a difference at any time.

    Examples:
        >>> result = xmed.estimate(xmed.simulate(50, 50, rng=0), "value", "group")
        >>> result.table["summary"].unique().tolist()
        ['average', 'slope', 'at']
    """

    _method = METHOD

    @property
    def table(self) -> pd.DataFrame:
        """For each `contrast`, a row whose `summary` is the "average" over time, one for the
        "slope", and one "at" each `time`. An exposure that starts and stays also has a row for
        each `time` "since start"; the negative ones are a check, and should show no effect.

        Each has its `estimate`, `error`, interval from `low` to `high`, `df` and `pvalue`.
        `low_adjusted`, `high_adjusted` and `pvalue_adjusted` allow for the number of groups.
        Everyone's rows come first, with None as their `subgroup`.
        """
        return tables.whole_table(self._dataset)

    @property
    def interaction(self) -> pd.DataFrame:
        """The table's columns, for each `subgroup`'s effect less the first's, or as a ratio to it.
        The adjusted ones allow for the number of such comparisons. Without `by` it has no rows."""
        return tables.interaction_table(self._dataset)

    @property
    def slopes(self) -> pd.DataFrame:
        """Each `group`'s own `slope`, with its `error`, `low` and `high`. It is `per` year if time
        has a unit and follow-up lasts half a year or more. For ratios, it is a factor.

        There are no rows unless the groups are fixed, and their difference may change over time.
        """
        return tables.slope_table(self._dataset)

    @property
    def means(self) -> pd.DataFrame:
        """For each `time` of the table and each `group`: its `subjects`, and its adjusted `mean`
        with the interval from `low` to `high`. That is as if all had stayed in the study, whereas
        `observed` is the mean, with any weights, of those seen at or near that time. An imputed
        result has none."""
        return tables.mean_table(self._dataset)

    @property
    def curves(self) -> xr.Dataset:
        """Over time, for each group: `mean`, `mean_low`, `mean_high` and `subjects`. For each
        contrast: `estimate`, its interval from `low` to `high`, and the band from `band_low` to
        `band_high`, which holds for all times at once."""
        dataset = self._dataset
        over_time = [name for name, each in dataset.items() if "time" in each.dims]
        has_curve = dataset["contrast_compares"].values != "between"
        return dataset[over_time].isel(contrast=has_curve).drop_attrs(deep=False).copy(deep=True)

    @property
    def reference(self) -> Label | None:
        """The group that the others are set against, or None for an exposure."""
        attrs = self._dataset.attrs
        return None if attrs["is_exposure"] else self.groups[attrs["reference"]]

    @property
    def methods(self) -> str:
        """The model as it was fitted, in a paragraph for a paper."""
        return methods_paragraph(self._dataset)

    @overload
    def plot(self, kind: Literal["overview"] = "overview", ax: Axes | None = None) -> Figure: ...

    @overload
    def plot(self, kind: PlotKind, ax: Axes | None = None) -> list[Artist]: ...

    def plot(
        self, kind: Literal["overview"] | PlotKind = "overview", ax: Axes | None = None
    ) -> Figure | list[Artist]:
        """Draw the result with matplotlib.

        Args:
            kind: "means", "difference", or "overview" for both. An exposure that starts and stays
                also has "start", which then takes the difference's place in the overview. With
                `by`, "forest" shows the subgroups.
            ax: The axes to draw on. The overview takes their place in the figure.

        Returns:
            The list of artists, or the figure for the overview.
        """
        return _plots().plot_result(self._dataset, kind, ax)

    def _json_fields(self) -> dict[str, Any]:
        dataset, attrs, by = self._dataset, self._dataset.attrs, tables.subgroups(self._dataset)
        test = {name: float(dataset[name]) for name in ("statistic", "df", "denominator_df")}
        counts = [
            n for n, each in dataset.items() if each.dims == ("group",) and each.dtype != float
        ]
        return {
            "finding": words.finding(dataset),
            "estimates": self.table.to_dict("records"),
            "means": self.means.to_dict("records"),
            "overall_test": {**test, "pvalue": self.pvalue},
            "pvalue": self.pvalue,
            **question_fields(dataset),
            **({"population": "exposed"} if tables.imputed(dataset) else {}),
            "reference": self.reference,
            "units": attrs["outcome_units"],
            "binary": bool(attrs["binary"]),
            "model": model_of(dataset),
            "methods": self.methods,
            "n_subjects": int(attrs["total_subjects"]),
            "n_observations": int(attrs["total_observations"]),
            "n_clusters": int(attrs["n_clusters"]) or None,
            "n_subjects_changing": int(attrs["n_subjects_changing"]),
            "n_subjects_lacking": json.loads(attrs["n_subjects_lacking"]),
            "n_subjects_unlabelled": int(attrs["n_subjects_unlabelled"]),
            **{name: attrs[name] for name in ("method", "time_units")},
            "domain": self.domain,
            "definition": stored_list(dataset, "definition"),
            "groups": dataset[counts].to_dataframe().reset_index().to_dict("records"),
            "warnings": self.warnings,
            "balance": self.balance.reset_index().to_dict("records"),
            "slopes": self.slopes.to_dict("records"),
            "by": by and by["name"],
            "interaction": self.interaction.to_dict("records"),
            "interaction_test": by and by["test"],
            "time_origin": attrs["time_origin"] or None,
        }
