"""The estimate of one outcome, from its selected readings to its findings."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xmed._core.errors import InputError
from xmed._core.jobs import single_threaded_blas
from xmed._estimate.cautions import find_cautions
from xmed._estimate.design import choose_design
from xmed._estimate.passes import FittedModel, fit_model, sandwich_sums
from xmed._estimate.readings import ModelData
from xmed._estimate.result import EstimateAnswer, EstimateFindings, Fitted
from xmed._estimate.roles import Roles, cast
from xmed._estimate.settings import EstimateSettings
from xmed._estimate.summaries import Estimands, Summaries
from xmed._study.cautions import rarity_caution
from xmed._study.groups import Groups
from xmed._study.outcomes import find_outcomes
from xmed._study.question import as_names
from xmed._study.selection import Selection
from xmed._study.study import Study, asked


def run_estimate(
    cohort: xr.Dataset, value: Hashable, settings: EstimateSettings, with_curves: bool = True
) -> EstimateAnswer:
    outcome, *others = find_outcomes(cohort, as_names(value))
    if others:
        raise InputError(
            "An estimate takes one outcome. For several one by one, use xmed.screen with "
            "method='estimate' (xmed screen --method estimate)."
        )
    given = cast(cohort, settings)
    with asked(given.cohort, [outcome], given.subjects, given.settings) as question:
        findings = estimate_outcome(question, question.select(), given.roles, with_curves)
    adjustment = given.roles.described(question.adjustment)
    return EstimateAnswer(outcome, adjustment, given.subjects.n_unlabelled, findings)


def estimate_outcome(
    question: Study, selection: Selection, roles: Roles, with_curves: bool = False
) -> EstimateFindings:
    """Raises NotTestableError where there is no answer."""
    with single_threaded_blas():
        study = ModelData.of(question, selection, roles, with_curves)
        design, simplified = question.once("design", lambda: choose_design(study))
        model = fit_model(study, design)
        estimands = Estimands.of(study, model)
        sandwich = estimands.sandwich(model, study.n_units)
        sums, residuals = sandwich_sums(study, model, sandwich, question.work)
        summaries = Summaries(study, model, estimands, sandwich, sums)
        rows, left = summaries.rows(), study.n_readings - len(model.fit.kept)
        n_beyond = int(selection.groups.readings.sum()) - study.n_readings
        incomplete, outside = (
            _by_group(each, roles) for each in (selection.n_incomplete, selection.n_outside)
        )
        cautions = find_cautions(summaries, rows, residuals, n_beyond)
        if not study.binary:  # which has a caution of its own
            one_each = study.sample.values[study.sample.bounds[:-1]]
            one_each = np.exp(one_each) if roles.settings.scale == "log" else one_each
            cautions |= rarity_caution(study.outcome, selection, one_each, question.runner)
        return EstimateFindings(
            groups=_groups(study, selection),
            reference=roles.reference,
            exposure_mean=summaries.exposure_mean,
            binary=study.binary,
            spread=float(model.design.scale * np.sqrt(residuals.powers[2] / left)),
            contrasts=summaries.contrasts,
            rows=rows,
            joint=summaries.joint_test(),
            means=summaries.means(),
            curves=summaries.curves() if with_curves else None,
            model=_fitted(study, model, simplified),
            n_subjects=study.census.n_subjects,
            n_readings=study.n_readings,
            n_clusters=study.n_units if study.cluster else 0,
            n_changing=study.census.n_changing,
            lacking=selection.lacking,
            n_incomplete=incomplete,
            n_incomplete_readings=int(selection.n_without[0]),
            n_outside=outside,
            n_beyond=n_beyond,
            cautions=cautions,
        )


def _by_group(counts: np.ndarray, roles: Roles) -> np.ndarray:
    """Where groups are along the readings, what is left out counts under the first."""
    return np.append(counts, np.zeros(len(roles.labels) - len(counts), counts.dtype))


def _groups(study: ModelData, selection: Selection) -> Groups:
    census, selected, roles = study.census, selection.groups, study.roles
    beyond = study.survey.sizes - census.subjects
    return replace(
        selected,
        labels=roles.labels,
        subjects=census.subjects,
        readings=census.readings,
        subjects_left_out=_by_group(selected.subjects_left_out, roles) + beyond,
        readings_left_out=_by_group(selected.readings_left_out, roles),
        first_time=census.ends[0],
        last_time=-census.ends[1],
    )


def _fitted(study: ModelData, model: FittedModel, simplified: list[str]) -> Fitted:
    design, schedule, roles = model.design, study.schedule, study.roles
    names = [str(roles.settings.compared), *(each.name for each in roles.changing)]
    changing = [name for name, n in zip(names, study.survey.changes[1:], strict=True) if n]
    useless = [coding.size == 0 for coding in design.fixed.codings]
    if study.sample_is_whole and len(useless) > 1:
        useless = design.fixed.repeats(study.sample.fixed)
    useless += [coding.size == 0 for coding in design.changing.codings]
    covariates = zip([*study.fixed, *roles.changing], useless, strict=True)
    return Fitted(
        visits="single"
        if len(schedule.visits) == 1
        else "scheduled"
        if schedule.scheduled
        else "irregular",
        covariance=model.covariance.kind,
        fallbacks=simplified + model.fallbacks,
        trend_terms=int(np.count_nonzero(model.fit.kept < len(design.basis.trend))),
        course_terms=design.course_terms,
        terms="flexible" if design.fixed.flexible or design.changing.flexible else "linear",
        n_coefficients=len(model.fit.kept),
        covariance_subjects=model.n_sampled,
        span=(float(schedule.span[0]), float(schedule.span[1])),
        compared=(float(schedule.compared[0]), float(schedule.compared[1])),
        changing=changing,
        dropped=[each.name for each, adds_nothing in covariates if adds_nothing],
    )
