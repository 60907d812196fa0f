"""The paper's tests as users call them. Each imports its machinery when it is first called."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr

from xmed._cohort.layout import checked_rowsize
from xmed._cohort.select import select_where
from xmed._core.choices import EngineName, Kernel, KernelAlias, NullName, TimeWeighting
from xmed._core.scalars import Seed, Whole
from xmed._core.types import Duration, Label, Name, Names, Noise, Path, Time, Times
from xmed._med.result_class import Result
from xmed._report.format import labels_array
from xmed._report.methods import MED
from xmed._report.provenance import finished, time_attributes
from xmed._report.refusals import refusing_other_options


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
    n_resamples: Whole = 999,
    rng: Seed | None = None,
    method: NullName = "permutation",
    strata: Names | None = None,
    noise: Noise = "equal",
    engine: EngineName = "sweep",
    checkpoint: Path | None = None,
) -> Result:
    """Test whether groups' measurements have the same distribution at every time.

    This is the marginal energy distance test of C. Zhu and J.-L. Wang (2023), "Testing
    homogeneity: the trouble with sparse functional data", Journal of the Royal Statistical
    Society, Series B, 85(3). To adjust for covariates, use `score_test`.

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
        domain: `(start, stop)`. Default: all visits, less the thin ends; and where the groups'
            visit times differ, only their common follow-up.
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
        method: "permutation", or "bootstrap" where the groups' visit patterns differ.
        strata: One or more covariates within which labels are permuted.
        noise: "equal" takes the groups' measurement errors to be alike. "augment" estimates
            their variances and adds the difference to the quieter groups. Known variances do
            the same without estimating: one for each group in order, or a mapping from groups.
        engine: "sweep" takes linear time. "pairs" takes quadratic time for the same answer.
        checkpoint: A folder or URL in which to keep finished resamples. Call again with it to
            resume, or with a larger `n_resamples` to extend.

    Raises:
        InputError: If the data or the settings cannot be used. It is a `ValueError`.

    Examples:
        >>> cohort = xmed.simulate(300, 300, example=2, rng=0)
        >>> xmed.med_test(cohort, "value", "group", rng=0).pvalue
        0.001
    """
    arguments = dict(locals())
    from xmed._med.dataset import arguments_of, as_dataset
    from xmed._med.run import run_med_test
    from xmed._med.settings import MedSettings
    from xmed._study.checks import as_names

    settings, cohort = MedSettings.checked(cohort, arguments), select_where(cohort, where)
    found = run_med_test(cohort, as_names(value), group, groups, settings)
    result = as_dataset(found, time_attributes(cohort))
    return Result(finished(result, cohort, "med_test", {**arguments_of(found), "where": where}))


@refusing_other_options(MED)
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
    arguments = dict(locals())
    from xmed._med.dataset import arguments_of, as_dataset
    from xmed._med.settings import MedSettings
    from xmed._med.whole_curves import run_energy_test

    settings, cohort = MedSettings.checked(cohort, arguments), select_where(cohort, where)
    found = run_energy_test(cohort, value, group, groups, settings)
    result = as_dataset(found, time_attributes(cohort))
    return Result(finished(result, cohort, "energy_test", {**arguments_of(found), "where": where}))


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
    from xmed._med.values import ALL_READINGS, estimate_noise, records_of
    from xmed._study.outcomes import find_outcomes
    from xmed._study.question import asked
    from xmed._study.subjects import Subjects

    checked_rowsize(cohort)
    outcomes = find_outcomes(cohort, [value])
    subjects = Subjects.of(cohort, group, groups, fewest_groups=1)
    with asked(cohort, outcomes, subjects, ALL_READINGS) as question:
        found = estimate_noise(*records_of(question, question.select()), question.runner)
    estimators = labels_array([each.estimator for each in found])
    coords = {"group": labels_array(subjects.labels), "estimator": ("group", estimators)}
    return xr.DataArray([each.variance for each in found], coords, "group", "noise_variance")
