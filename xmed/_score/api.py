"""The score test as users call it. It imports its machinery when it is first called."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from xmed._cohort.covariates import with_categories
from xmed._cohort.select import select_where
from xmed._core.types import Label, Name, Names, Time
from xmed._report.methods import SCORE
from xmed._report.provenance import finished, time_attributes
from xmed._report.refusals import refusing_other_options
from xmed._score.result_class import ScoreResult
from xmed._study.named import rereadable, warn_of_idle_categories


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
        adjust: One or more covariates: numbers, text, booleans or dates. Subjects who lack one
            are left out and counted. Unless a covariate has that name, "baseline" is a trial's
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

    Raises:
        InputError: If the data or the settings cannot be used. It is a `ValueError`.

    Examples:
        >>> cohort = xmed.simulate(300, 300, example=2, rng=0)
        >>> result = xmed.score_test(cohort, "value", "group")
        >>> result.differs_in
        ('shape',)
    """
    from xmed._score.dataset import as_dataset
    from xmed._score.run import run_score_test
    from xmed._score.settings import ScoreSettings

    settings = ScoreSettings.checked(cohort, group, adjust, cluster, domain)
    settings = replace(settings, reference=reference).with_baseline(cohort, baseline)
    categorical = rereadable(categorical)
    cohort = with_categories(select_where(cohort, where), categorical)
    warn_of_idle_categories(categorical, {"group": group, **settings.as_arguments()})
    found = run_score_test(cohort, value, group, groups, settings)
    result = as_dataset(found, time_attributes(cohort))
    arguments = {"value": found.outcome.name, **settings.as_arguments(), "where": where}
    arguments["categorical"] = categorical
    return ScoreResult(finished(result, cohort, "score_test", arguments))
