"""The estimate as users call it. It imports its machinery when it is first called."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr

from xmed._cohort.covariates import with_categories
from xmed._cohort.crossover import as_crossover
from xmed._cohort.select import select_where
from xmed._core.choices import Scale, TermsRule
from xmed._core.errors import suggesting_keywords
from xmed._core.types import Label, Name, Names, Time, Times
from xmed._estimate.result_class import EstimateResult
from xmed._report.methods import ESTIMATE
from xmed._report.provenance import finished
from xmed._report.refusals import refusing_other_options
from xmed._study.named import rereadable, warn_of_idle_categories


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
    scale: Scale = "linear",
    domain: Sequence[Time] | None = None,
    where: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    categorical: Names | None = None,
    terms: TermsRule = "auto",
) -> EstimateResult:
    """Estimate by how much groups differ, in the outcome's own units.

    It fits one linear model for repeated measures, which on scheduled visits is the MMRM. If the
    group or the exposure changes within subjects, each subject is compared with itself.

    Work runs on the active `distributed.Client`, or else on Dask's threads.

    Args:
        cohort: A cohort, in memory or lazy.
        value: The outcome or event code. One of 0s and 1s gives a difference in risk.
        group: The covariate that gives the groups.
        exposure: In place of `group`, an amount. The estimate is then for one unit of it.
        groups: The groups to compare. Default: all.
        reference: The group that the others are set against. Default: one named placebo or
            control, or that is false, no or 0; else the first.
        adjust: One or more covariates, which may change within subjects. Unless a covariate has
            that name, "baseline" is each subject's baseline reading, and only later readings are
            then used.
        baseline: The covariate that holds the outcome's baseline, in place of that reading.
        cluster: The covariate that names sets of dependent subjects, such as schools.
        at: One or more times to report. Default: each visit, or a few times if they are irregular.
        scale: "log" compares geometric means by their ratio, as suits a skewed outcome.
        domain: `(start, stop)` of the readings to use, ends included.
        where: Conditions on covariates that subjects must meet, such as "age >= 65".
        confidence: The level of the intervals and bands.
        categorical: Covariates whose numbers are codes, such as those of sites.
        terms: Whether covariates are "linear", as an analysis plan expects, or "flexible", with
            splines, products and changes over time. Default: flexible in a large cohort,
            or where they predict the group.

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
    from xmed._estimate.dataset import as_dataset
    from xmed._estimate.run import run_estimate
    from xmed._estimate.settings import EstimateSettings
    from xmed._study.checks import as_names

    settings = EstimateSettings.checked(
        cohort,
        group=group,
        exposure=exposure,
        groups=groups,
        reference=reference,
        adjust=adjust,
        baseline=baseline,
        cluster=cluster,
        domain=domain,
        at=at,
        scale=scale,
        confidence=confidence,
        terms=terms,
    )
    categorical = rereadable(categorical)
    cohort = with_categories(select_where(cohort, where), categorical)
    warn_of_idle_categories(categorical, settings.as_arguments())
    cohort = as_crossover(cohort, as_names(value), settings.compared, settings.adjust)
    found = run_estimate(cohort, value, settings)
    result = as_dataset(found, settings, cohort)
    arguments = {"value": found.outcome.name, **settings.as_arguments()}
    arguments |= {"where": where, "categorical": categorical}
    return EstimateResult(finished(result, cohort, "estimate", arguments))
