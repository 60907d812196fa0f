"""The estimate of one outcome, from its selected readings to its findings."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from xmed._core.errors import NotTestableError
from xmed._core.jobs import single_threaded_blas
from xmed._estimate.cautions import find_cautions
from xmed._estimate.design import choose_design
from xmed._estimate.passes import FittedModel, fit_model, sandwich_sums
from xmed._estimate.readings import ModelData
from xmed._estimate.result import EstimateAnswer, EstimateFindings, Fitted
from xmed._estimate.settings import DEMANDS, EstimateSettings
from xmed._estimate.summaries import Estimands, Summaries
from xmed._study.adjustment import Comparability, check_weights, fit_log_odds, terms_of
from xmed._study.arithmetic.propensity import Propensity
from xmed._study.cautions import rarity_caution
from xmed._study.groups import Groups
from xmed._study.question import Question
from xmed._study.roles import Roles
from xmed._study.selection import Selection
from xmed._study.study import Study, studying


def run_estimate(
    cohort: xr.Dataset, question: Question, settings: EstimateSettings, with_curves: bool = True
) -> EstimateAnswer:
    with studying(cohort, question, DEMANDS) as study:
        selection = study.select()
        findings = estimate_outcome(study, selection, settings, with_curves)
        found = EstimateAnswer(study.outcome, study.roles, study.subjects.n_unlabelled, findings)
        if with_curves and study.roles.adjusts:
            found = replace(found, comparability=_comparability(study, selection, findings))
            with suppress(NotTestableError):
                crude = estimate_outcome(*study.crude(selection), replace(settings, at=None))
                found = replace(found, crude=crude)
    return found


def _comparability(study: Study, selection: Selection, findings: EstimateFindings) -> Comparability:
    """Only groups that are fixed for each subject have a propensity."""
    roles, model = study.roles, None
    if roles.covariates and len(selection.groups) > 1:
        with single_threaded_blas():
            sample = study.sample(selection)
            terms = terms_of(sample, selection.groups.subjects)
            log_odds = fit_log_odds(selection, sample, terms, study.runner)
        model = Propensity(terms, log_odds, reference=roles.reference_or_usual)
    found, selected = Comparability.of(selection, roles, model, study.runner), selection.groups
    used = findings.groups.subjects if len(selected) > 1 else findings.n_subjects
    if not (beyond := selected.subjects - used).any():
        return found
    return replace(found, excluded=found.excluded | {"no reading in the common follow-up": beyond})


def estimate_outcome(
    study: Study, selection: Selection, settings: EstimateSettings, with_curves: bool = False
) -> EstimateFindings:
    """Raises NotTestableError where there is no answer."""
    with single_threaded_blas():
        data, roles = ModelData.of(study, selection, settings, with_curves), study.roles
        uneven = check_weights(selection.weights, selection.groups, roles)
        design, simplified = study.once("design", lambda: choose_design(data))
        model = fit_model(data, design)
        estimands = Estimands.of(data, model)
        sandwich = estimands.sandwich(model, data.n_units)
        sums, residuals = sandwich_sums(data, model, sandwich, study.work)
        summaries = Summaries(data, model, estimands, sandwich, sums)
        rows, left = summaries.rows(), 1 - len(model.fit.kept) / data.n_readings
        n_beyond = int(selection.groups.readings.sum()) - data.n_readings
        incomplete, outside = (
            _by_group(each, roles) for each in (selection.n_incomplete, selection.n_outside)
        )
        cautions = find_cautions(summaries, rows, residuals, n_beyond) + uneven
        if not data.binary:  # which has a caution of its own
            one_each = settings.scale.to_outcome(data.sample.values[data.sample.bounds[:-1]])
            cautions += rarity_caution(data.outcome, selection, one_each, study.runner)
        return EstimateFindings(
            groups=_groups(data, selection),
            reference=roles.reference,
            exposure_mean=summaries.exposure_mean,
            binary=data.binary,
            spread=float(
                model.design.unit * np.sqrt(residuals.powers[2] / (left * residuals.powers[0]))
            ),
            contrasts=summaries.contrasts,
            rows=rows,
            joint=summaries.joint_test(),
            means=summaries.means(),
            curves=summaries.curves() if with_curves else None,
            model=_fitted(data, model, simplified),
            n_subjects=data.census.n_subjects,
            n_readings=data.n_readings,
            n_clusters=data.n_units if data.cluster else 0,
            n_changing=data.census.n_changing,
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


def _groups(data: ModelData, selection: Selection) -> Groups:
    census, selected, roles = data.census, selection.groups, data.roles
    beyond = data.survey.sizes - census.subjects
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


def _fitted(data: ModelData, model: FittedModel, simplified: list[str]) -> Fitted:
    design, schedule, roles = model.design, data.schedule, data.roles
    names = [roles.name, *(each.name for each in roles.changing)]
    changing = [name for name, n in zip(names, data.survey.changes[1:], strict=True) if n]
    useless = [coding.size == 0 for coding in design.fixed.codings]
    if data.sample_is_whole and len(useless) > 1:
        useless = design.fixed.repeats(data.sample.fixed)
    useless += [coding.size == 0 for coding in design.changing.codings]
    covariates = zip([*data.roles.covariates, *roles.changing], useless, strict=True)
    return Fitted(
        visits="single"
        if len(schedule.visits) == 1
        else "scheduled"
        if schedule.scheduled
        else "irregular",
        covariance=model.covariance.kind,
        fallbacks=simplified + model.fallbacks,
        trend_terms=int(np.count_nonzero(model.fit.kept < design.columns["trend"].stop)),
        course_terms=design.course_terms,
        terms="flexible" if design.fixed.flexible or design.changing.flexible else "linear",
        n_coefficients=len(model.fit.kept),
        covariance_subjects=model.n_sampled,
        span=(float(schedule.span[0]), float(schedule.span[1])),
        compared=(float(schedule.compared[0]), float(schedule.compared[1])),
        changing=changing,
        dropped=[each.name for each, adds_nothing in covariates if adds_nothing],
    )
