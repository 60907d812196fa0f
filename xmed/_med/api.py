"""The paper's tests as users call them. Each imports its machinery when it is first called."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from xmed._core.arguments import Duration, Label, Name, Names, Noise, Path, Seed, Time, Times, Whole
from xmed._core.choices import EngineName, Kernel, KernelAlias, NullName, Population, TimeWeighting
from xmed._med import words
from xmed._med.words import pair_table
from xmed._report.format import labels_array, stored_list
from xmed._report.method import Method, Plots, Ranked
from xmed._report.result import BaseResult, finished
from xmed._study.options import (
    MED,
    USUAL_METHOD,
    USUAL_RESAMPLES,
    WHOLE_CURVES,
    refusing_other_options,
)
from xmed._study.question import Call

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@refusing_other_options(MED)
def med_test(
    cohort: xr.Dataset,
    value: Names,
    group: Name,
    *,
    groups: Sequence[Label] | None = None,
    where: str | Sequence[str] | None = None,
    bandwidth: Duration | Sequence[Duration] | None = None,
    kernel: Kernel | KernelAlias = "epanechnikov",
    domain: Sequence[Time] | None = None,
    grid: Whole | Times | None = None,
    detrend: bool | None = None,
    weighting: TimeWeighting | None = None,
    n_resamples: Whole = USUAL_RESAMPLES,
    rng: Seed | None = None,
    method: NullName = USUAL_METHOD,
    strata: Names | None = None,
    noise: Noise = "equal",
    engine: EngineName = "sweep",
    checkpoint: Path | None = None,
    adjust: Names | None = None,
    baseline: Name = None,
    categorical: Names | None = None,
    cluster: Name = None,
    reference: Label | None = None,
    weights: Name = None,
    population: Population = "overlap",
    paired: bool = True,
) -> Result:
    """Test whether groups' measurements have the same distribution at every time.

    This is the marginal energy distance test of C. Zhu and J.-L. Wang (2023), "Testing
    homogeneity: the trouble with sparse functional data", Journal of the Royal Statistical
    Society, Series B, 85(3). Covariates, weights, clusters, the asymptotic null and the quantile
    differences are xmed's additions.

    Work runs on the active `distributed.Client`, or else on Dask's threads.

    Args:
        cohort: A cohort, in memory or lazy.
        value: The outcome or event code. A list of outcomes is tested jointly, with
            `engine="pairs"`.
        group: The covariate that gives each subject's group.
        groups: The groups to compare. Default: all, in sorted order. Three or more give an
            omnibus test and pairwise comparisons.
        where: Conditions on covariates that subjects must meet, such as "age >= 65".
        bandwidth: The half-width of the window, or one for each of two groups: a number in the
            data's time unit, or a duration such as "90D". Default: from the pooled visit times.
        kernel: "epanechnikov", "uniform", "triangular", "biweight", "triweight", "tricube" or
            "cosine".
        domain: `(start, stop)` of the readings to use, ends included. The same time twice takes the
            window around it. Default: all visits, less the thin ends; and where the groups' visit
            times differ, only their common follow-up.
        grid: A number of evenly spaced times, or the times themselves; at most 5,000.
            Default: five for each bandwidth.
        detrend: Subtract the trend that all groups share. Default: where the groups' visit
            times differ and no domain or grid is given.
        weighting: "time" weighs all times alike, as the paper does, and "subjects" by the square
            of the weight of subjects seen then. Default: "subjects" where follow-up is lopsided
            and no domain or grid is given.
        n_resamples: At most 1,000,000. If there are no more ways than this to split the
            subjects, each is used once and the p-value is exact.
        rng: A seed or a NumPy generator. Without one, a seed is drawn and recorded.
        method: "permutation"; "bootstrap", which also holds where the groups' visit patterns
            differ and with covariates, weights or any clusters; or "asymptotic", which is as
            general, draws no resamples and has no least p-value. If it is left out: permutation
            where that is exact, and otherwise asymptotic, or the bootstrap if `n_resamples`,
            `checkpoint` or several outcomes are given. The result says which.
        strata: One or more covariates within which labels are permuted.
        noise: "equal" takes the groups' measurement errors to be alike. "augment" estimates
            their variances and adds the difference to the quieter groups. Known variances do
            the same without estimating: one for each group in order, or a mapping from groups.
        engine: "sweep" takes linear time. "pairs" takes quadratic time for the same answer.
        checkpoint: A folder or URL in which to keep finished resamples. Call again with it to
            resume, or with a larger `n_resamples` to extend.
        adjust: One or more covariates, or patterns such as "dx_*". The groups are weighted to be
            alike in them, and their fit is taken from the values. Subjects who lack one are left
            out and counted. "baseline" is each subject's baseline reading, as in `score_test`.
        baseline: The column that holds each subject's baseline, in place of that reading.
        categorical: Covariates whose numbers are codes, such as a site's, and not amounts.
        cluster: The covariate that names sets of dependent subjects, such as wards, cages or
            matched sets.
        reference: The group that each of the others is set against. Default: every pair is
            tested, and quantiles are set against a group named placebo or control, or that is
            false, no or 0; else the first.
        weights: The covariate that holds each subject's sampling or propensity weight. Its scale
            changes nothing. Subjects whose weight is missing or zero are left out and counted.
        population: Whom an adjusted answer is about. "overlap" is those who might well have been
            in either group, "all" is everyone, and "exposed" those not in the reference group.
        paired: If `group` is a dimension of the outcome, a member under several of its labels is
            a cluster. False says that equal labels are different members.

    Raises:
        InputError: If the data or the settings cannot be used. It is a `ValueError`.

    Examples:
        >>> cohort = xmed.simulate(300, 300, example=2, rng=0)
        >>> xmed.med_test(cohort, "value", "group", rng=0).pvalue
        0.001
    """
    call = Call.of(MED, locals())
    from xmed._med.result import as_dataset, keywords_of
    from xmed._med.run import run_med_test

    found = run_med_test(call)
    result = as_dataset(found, call)
    return Result(finished(result, call.cohort, "med_test", keywords_of(found, call)))


@refusing_other_options(WHOLE_CURVES)
def energy_test(
    cohort: xr.Dataset,
    value: Name,
    group: Name,
    *,
    groups: Sequence[Label] | None = None,
    where: str | Sequence[str] | None = None,
    bandwidth: Duration | Sequence[Duration] | None = None,
    kernel: Kernel | KernelAlias = "epanechnikov",
    n_resamples: Whole = 999,
    rng: Seed | None = None,
    strata: Names | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Test whether groups' whole curves have the same distribution, on dense data.

    The statistic is the energy distance with the L2 norm, on time mapped to [0, 1]. Its cost
    is quadratic in the subjects. Arguments that are not listed here are those of `med_test`.

    Args:
        bandwidth: Smooth each subject's curve first, by a local linear fit with this bandwidth.
            Without it, every subject must have a reading at each of the same times.

    Examples:
        >>> cohort = xmed.simulate(60, 60, example=2, visits=25, dense=True, rng=0)
        >>> xmed.energy_test(cohort, "value", "group", rng=0).pvalue
        0.001
    """
    call = Call.of(MED, locals() | {"value": [value]})
    from xmed._med.result import as_dataset, keywords_of
    from xmed._med.run import run_energy_test

    found = run_energy_test(call)
    result = as_dataset(found, call)
    return Result(finished(result, call.cohort, "energy_test", keywords_of(found, call)))


def noise_variance(
    cohort: xr.Dataset, value: Name, group: Name, *, groups: Sequence[Label] | None = None
) -> xr.DataArray:
    """Estimate each group's variance of measurement error.

    It takes true curves to be smooth, so real variation between close readings counts as noise.

    Returns:
        The variances along `group`. The coordinate `estimator` says how each was found.

    Raises:
        InputError: If a group has no readings close enough in time to tell.

    Examples:
        >>> cohort = xmed.simulate(2000, 2000, sigma=(0.3, 1), rng=0)
        >>> xmed.noise_variance(cohort, "value", "group").values.round(1)
        array([0.1, 1. ])
    """
    call = Call.of(MED, locals() | {"value": [value]})
    from xmed._med.readings import DEMANDS, estimate_noise, records_of
    from xmed._study.study import studying

    with studying(call.cohort, call.question, DEMANDS, fewest_groups=1) as study:
        found = estimate_noise(*records_of(study, study.select()), study.runner)
    estimators = labels_array([each.estimator for each in found])
    coords = {"group": labels_array(study.roles.labels), "estimator": ("group", estimators)}
    return xr.DataArray([each.variance for each in found], coords, "group", "noise_variance")


# --- The result of a test.

PlotKind = Literal[
    "quantiles", "energy", "g", "subjects", "null", "differences", "balance", "overlap"
]
_CURVES_WITHOUT_TIME = ["g1", "g2", "g3", "energy"]
_JSON_SETTINGS = (
    "engine",
    "kernel",
    "noise",
    "domain_rule",
    "bandwidth_rule",
    "n_times",
    "detrend_rule",
    "weighting",
    "weighting_rule",
    "design",
)


def _plots() -> Plots:
    from xmed._med import plots

    return plots


def _screen(call: Call, min_subjects: int, checkpoint: Any) -> Ranked:
    from xmed._med.screen import run_screen

    return run_screen(call, min_subjects, checkpoint)


METHOD = Method(
    MED,
    ("med", "energy"),
    words,
    _plots,
    _screen,
    screen_columns=("effect_size", "n_resamples", "design", "detrend", "domain_rule", "weighting"),
    screen_plots=("ranking", "qq"),
    report_plots=("ranking",),
)


class Result(BaseResult):
    """What `med_test` and `energy_test` return. It holds no subject's id or readings.

    Examples:
        >>> result = xmed.med_test(xmed.simulate(50, 50, rng=0), "value", "group", rng=0)
        >>> result.groups, result.null_distribution.shape
        (('x', 'y'), (999,))
    """

    _method = METHOD

    @property
    def statistic(self) -> float:
        """The energy distance, averaged over time, in the outcome's unit. It can be negative."""
        return float(self._dataset["statistic"])

    @property
    def pvalue_error(self) -> float:
        """The p-value's Monte Carlo standard error; zero if exact or asymptotic."""
        return float(self._dataset["pvalue_error"])

    @property
    def log10_pvalue(self) -> float:
        """The p-value's logarithm to base 10. It goes on where `pvalue` stops, at 1e-300."""
        return words.log10_pvalue(self._dataset)

    @property
    def quantile_differences(self) -> pd.DataFrame:
        """Each group's quantiles less the reference's, in the outcome's unit, averaged over time.

        The columns are `contrast`, `quantile`, `estimate`, `error`, and the 95% interval `low` to
        `high`. It is empty for an outcome with two values, for several outcomes at once, for
        `energy_test`, and for a result that was saved before format 4.
        """
        return words.difference_table(self._dataset)

    @property
    def effect_size(self) -> float:
        """The statistic over twice the mean of G1: 0 for equal groups, and at most about 1."""
        return float(self._dataset["effect_size"])

    @property
    def null_distribution(self) -> npt.NDArray[np.float64]:
        """The statistic of each resample, or of 1,999 draws of the asymptotic null."""
        return self._dataset["null_distribution"].values.copy()

    @property
    def curves(self) -> xr.Dataset:
        """Over time: `g1`, `g2`, `g3`, `energy`, `effect`, `pvalue_adjusted`, `null_lower`,
        `null_upper`, `differs`, `weight`, `quantiles` and `subjects_in_window`.

        `g2` belongs to the first of two groups, and `g3` to the second.
        """
        over_time = [name for name, each in self._dataset.items() if "time" in each.dims]
        curves = self._dataset[over_time or _CURVES_WITHOUT_TIME]
        return curves.drop_attrs(deep=False).copy(deep=True)

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The stretches of time where the groups differ at level 0.05, adjusted over time."""
        return words.intervals(self._dataset)

    @property
    def pairwise(self) -> pd.DataFrame:
        """A row for each pair of three or more groups, with Holm-adjusted p-values."""
        return pair_table(self._dataset)

    @property
    def bandwidth(self) -> tuple[float, ...]:
        """Each group's bandwidth; empty if nothing was smoothed."""
        found = self._dataset.get("bandwidth")
        return () if found is None else tuple(found.values.tolist())

    @property
    def seed(self) -> int:
        """The `rng` that gives this result again."""
        return int(self._dataset.attrs["seed"])

    @overload
    def plot(self, kind: Literal["overview"] = "overview", ax: Axes | None = None) -> Figure: ...

    @overload
    def plot(self, kind: PlotKind, ax: Axes | None = None) -> list[Artist]: ...

    def plot(
        self, kind: Literal["overview"] | PlotKind = "overview", ax: Axes | None = None
    ) -> Figure | list[Artist]:
        """Draw the result with matplotlib.

        Args:
            kind: "quantiles", "energy", "g", "subjects", "null", "differences", or "overview" for
                them all. An adjusted result also has "balance" and "overlap".
            ax: The axes to draw on. The overview takes their place in the figure.

        Returns:
            The list of artists, or the figure for the overview.
        """
        return _plots().plot_result(self._dataset, kind, ax)

    def _json_fields(self) -> dict[str, Any]:
        dataset = self._dataset
        return {
            "pvalue_error": self.pvalue_error,
            "effect_size": self.effect_size,
            "n_resamples": dataset.sizes["resample"] * (dataset.attrs["method"] != "asymptotic"),
            "exact": bool(dataset.attrs["exact"]),
            "seed": self.seed,
            "bandwidth": self.bandwidth,
            "thin_share": float(dataset["thin_share"]),
            "strata": stored_list(dataset, "strata"),
            "detrend": bool(dataset.attrs["detrend"]),
            **{name: dataset.attrs[name] for name in _JSON_SETTINGS},
            "log10_pvalue": self.log10_pvalue,
            "quantile_differences": self.quantile_differences.to_dict("records"),
            **words.roles_json(dataset),
            "n_clusters": dataset.attrs.get("n_clusters") or None,
            "n_subjects_lacking": json.loads(dataset.attrs["n_subjects_lacking"]),
            "balance": self.balance.reset_index().to_dict("records"),
        }
