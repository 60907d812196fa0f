"""The estimate of one outcome, from its selected readings to its findings."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmed._core.errors import NotTestableError
from xmed._core.jobs import Memo, single_threaded_blas
from xmed._estimate.arithmetic.design import ModelDesign
from xmed._estimate.arithmetic.imputation import ImputationDesign
from xmed._estimate.cautions import (
    can_be_tested,
    data_cautions,
    each_time_cautions,
    imputation_cautions,
    model_cautions,
    range_caution,
    unpaired_caution,
)
from xmed._estimate.design import choose_design, require_within_limits, times_that_the_trend_misses
from xmed._estimate.each_time import EachTime, EachTimeSummaries, Resamples, require_fixed_roles
from xmed._estimate.imputed import Imputation
from xmed._estimate.linked import fit_linked
from xmed._estimate.passes import fit_model, sandwich_sums
from xmed._estimate.readings import ModelData
from xmed._estimate.result import (
    EstimateAnswer,
    EstimateFindings,
    EstimateRow,
    Fitted,
    Imputed,
    Means,
)
from xmed._estimate.settings import DEMANDS, EstimateSettings
from xmed._estimate.subgroups import Fit, SubgroupLabels, estimate_subgroups
from xmed._estimate.summaries import Estimands, Summaries
from xmed._study.adjustment import Comparability, check_weights, fit_log_odds, terms_of
from xmed._study.arithmetic.propensity import Propensity
from xmed._study.cautions import Caution, rarity_caution, selection_cautions
from xmed._study.groups import Groups
from xmed._study.question import Question
from xmed._study.roles import Roles
from xmed._study.selection import Selection
from xmed._study.study import Study, studying

_RESAMPLES_FOR_A_BAND = 1999
_NO_MEANS = Means(np.empty(0), *np.empty((4, 0, 0)))


def run_estimate(
    cohort: xr.Dataset, question: Question, settings: EstimateSettings, with_curves: bool = True
) -> EstimateAnswer:
    by = None if question.by is None else SubgroupLabels.of(cohort, question.by)
    with studying(cohort, question, DEMANDS) as study:
        selection = study.select()
        subgroups = None
        if by:
            findings, _ = overall = _fit(study, selection, settings, with_curves)
            subgroups, cautions = estimate_subgroups(by, study, overall, _fit)
            findings = replace(findings, cautions=findings.cautions + cautions)
        else:
            findings = estimate_outcome(study, selection, settings, with_curves)
        of_study = study.outcome, study.roles, study.subjects.n_unlabelled
        found = EstimateAnswer(*of_study, findings, subgroups=subgroups)
        if with_curves and study.roles.adjusts:
            found = replace(found, comparability=_comparability(study, selection, findings))
            with suppress(NotTestableError):
                crude = estimate_outcome(*study.crude(selection), replace(settings, at=None))
                found = replace(found, crude=crude)
    return found


def _comparability(study: Study, selection: Selection, findings: EstimateFindings) -> Comparability:
    """Only groups that are fixed for each subject have a propensity."""
    roles, model = study.roles, None
    if roles.covariates and len(selection.groups) > 1 and not findings.model.imputed:
        with single_threaded_blas():
            sample = study.sample(selection)
            terms = terms_of(sample, selection.groups.subjects)
            log_odds = fit_log_odds(selection, sample, terms, study.runner)
        model = Propensity(terms, log_odds, roles.population, roles.reference_or_usual)
    found, selected = Comparability.of(selection, roles, model, study.runner), selection.groups
    used = findings.groups.subjects if len(selected) > 1 else findings.n_subjects
    if not (beyond := selected.subjects - used).any():
        return found
    return replace(found, excluded=found.excluded | {"no reading in the common follow-up": beyond})


def estimate_outcome(
    study: Study, selection: Selection, settings: EstimateSettings, with_curves: bool = False
) -> EstimateFindings:
    """Raises NotTestableError where there is no answer."""
    if settings.each_time:
        with single_threaded_blas():
            return _at_each_time(study, selection, settings)
    return _fit(study, selection, settings, with_curves)[0]


def _at_each_time(
    study: Study, selection: Selection, settings: EstimateSettings
) -> EstimateFindings:
    require_fixed_roles(roles := study.roles)
    resamples = Resamples.of(study.subjects, roles, 0, _RESAMPLES_FOR_A_BAND)
    outcome = EachTime.of(study, selection, settings, resamples)
    found, panel = outcome.compared(with_means=True), outcome.panel
    summaries = EachTimeSummaries(outcome, found, settings.confidence)
    times, readings = summaries.times, panel.weights[0, summaries.compared].sum(axis=0).astype(int)
    model = replace(
        _fitted(
            panel.data,
            panel.design,
            covariance="independent",
            fallbacks=[],
            trend_terms=len(times),
            course_terms=len(times),
            n_coefficients=len(times) * len(panel.fit.kept),
            covariance_subjects=len(panel.subjects.rank),
            compared=(span := (float(times[0]), float(times[-1]))),
            population=roles.population,
            balanced=panel.design.population is None,
            allows_for_skew=bool(found.drift[summaries.compared].any()),
            resamples=resamples.kind,
        ),
        visits="scheduled" if len(times) > 1 else "single",
        span=span,
    )
    return EstimateFindings(
        groups=replace(selection.groups, readings=readings),
        exposure_mean=panel.exposure_mean,
        binary=outcome.is_binary,
        spread=float(np.nanmean(found.spread)),
        contrasts=summaries.contrasts,
        rows=summaries.rows(),
        joint=summaries.joint_test(),
        means=summaries.means(),
        observed=summaries.observed(),
        curves=summaries.curves(),
        slopes=None,
        model=model,
        n_readings=int(readings.sum()),
        n_beyond=int(selection.groups.readings.sum() - readings.sum()),
        cautions=each_time_cautions(outcome, found, selection),
        **_counts(panel.data, selection),
    )


def _counts(data: ModelData, selection: Selection) -> dict[str, Any]:
    """The findings' fields that say who was used, and who was left out."""
    return {
        "reference": data.roles.reference,
        "n_subjects": data.census.n_subjects,
        "n_clusters": data.n_units if data.cluster else 0,
        "n_changing": data.census.n_changing,
        "lacking": selection.lacking,
        "n_incomplete": _by_group(selection.n_incomplete, data.roles),
        "n_incomplete_readings": int(selection.n_without[0]),
        "n_outside": _by_group(selection.n_outside, data.roles),
        "n_unpaired": selection.n_unpaired,
    }


def _fit(
    study: Study, selection: Selection, settings: EstimateSettings, with_curves: bool = False
) -> Fit:
    with single_threaded_blas():
        data, roles = ModelData.of(study, selection, settings, with_curves), study.roles
        n_beyond = int(selection.groups.readings.sum()) - data.n_readings
        shared = data_cautions(data, n_beyond, study.outcome.dropped_bounds)
        shared += unpaired_caution(data, selection) + selection_cautions(selection)
        shared += check_weights(selection.weights, selection.groups, roles)
        if not data.binary and not settings.scale.link:  # which have a caution of their own
            one_each = settings.scale.to_outcome(data.sample.values[data.sample.bounds[:-1]])
            shared += rarity_caution(
                data.outcome, selection, one_each, study.runner, can_be_tested(data)
            )
        _require_ratio(data)
        imputation = Imputation.of(data, study.work)
        _require_population(data, imputation is not None)
        found = _imputed(imputation) if imputation else _modelled(study, data)
        means = _NO_MEANS if settings.in_screen else found.summaries.means()
        has_observed = with_curves and not imputation and not settings.scale.link
        findings = EstimateFindings(
            groups=_groups(data, selection),
            exposure_mean=found.exposure_mean,
            binary=data.binary,
            spread=found.spread,
            contrasts=found.summaries.contrasts,
            rows=found.rows,
            joint=found.summaries.joint_test(),
            means=means,
            observed=_observed_means(data) if has_observed else np.nan * means.mean,
            curves=found.summaries.curves() if with_curves else None,
            slopes=found.summaries.slopes() if with_curves else None,
            model=found.model,
            n_readings=data.n_readings,
            n_beyond=n_beyond,
            cautions=found.cautions + shared + (range_caution(data, means) if with_curves else []),
            **_counts(data, selection),
        )
        return findings, found.summaries


def _require_ratio(data: ModelData) -> None:
    scale, roles, counts = data.settings.scale, data.roles, data.census.with_events
    if scale.link is None:
        return
    if data.starts:
        raise NotTestableError(
            f"{roles.name!r} starts and stays, and its effect can be imputed only as a difference. "
            "Use the linear scale; or if the effect is the same however long it has lasted, give "
            "course='constant' (--course constant)."
        )
    for kind in (1, 0) if scale.link.is_logit else (1,):
        if len(counts[kind]) > 1 and not counts[kind].all():
            each = ", ".join(
                f"{label!r}: {n:,} of {total:,}"
                for label, n, total in zip(
                    roles.labels, counts[kind], data.census.subjects, strict=True
                )
            )
            what = f"{'above' if kind else 'equal to'} 0"
            if threshold := data.settings.threshold:
                what = f"{'' if kind else 'not '}{threshold}"
            raise NotTestableError(
                f"No subject in group {roles.labels[counts[kind].argmin()]!r} ever has "
                f"{data.outcome!r} {what} ({each}), so the "
                f"{scale.measure} is zero or infinite. Report those counts, or use the linear "
                "scale, for a difference."
            )


def _require_population(data: ModelData, is_imputed: bool) -> None:
    roles = data.roles
    if roles.population == "overlap" or (is_imputed and roles.population == "exposed"):
        return
    if is_imputed or data.exposure_changes:
        problem = f"{roles.name!r} changes, so the answer is about those in whom it does"
    elif roles.reference is None:
        problem = f"{roles.name!r} is an amount, so there are no groups to weigh"
    elif roles.changing:
        problem = (
            f"{roles.changing[0].name!r} changes within subjects, so it describes no population"
        )
    else:
        return
    raise NotTestableError(f"{problem}. Leave out population (--population).")


class _Found(NamedTuple):
    summaries: Summaries | Imputation
    rows: list[EstimateRow]
    model: Fitted
    spread: float
    cautions: list[Caution]
    exposure_mean: float = np.nan


def _modelled(study: Study, data: ModelData) -> _Found:
    is_linked, choose = data.settings.scale.link is not None, partial(choose_design, data)
    design, simplified = choose() if is_linked else study.once("design", choose)
    if times := times_that_the_trend_misses(data, design):
        design, simplified = choose_design(data, times)
    elif not is_linked and data.is_held and not data.sample.has_ties:
        data = replace(data, memo=study.once("of the design", Memo))
    require_within_limits(data, design)
    model = (fit_linked if is_linked else fit_model)(data, design)
    estimands = Estimands.of(data, model)
    sandwich = estimands.sandwich(model, data.n_units)
    sums, residuals = sandwich_sums(data, model, sandwich, study.work)
    summaries = Summaries(data, model, estimands, sandwich, sums, residuals)
    rows, left = summaries.rows(), 1 - len(model.fit.kept) / data.n_readings
    fitted = _fitted(
        data,
        model.design,
        covariance=model.covariances.kind,
        covariance_by_group=model.covariances.by_group,
        fallbacks=simplified + model.fallbacks,
        trend_terms=int(np.count_nonzero(model.fit.kept < design.columns["trend"].stop)),
        course_terms=design.course_terms,
        n_coefficients=len(model.fit.kept),
        covariance_subjects=model.n_sampled,
        compared=data.schedule.compared,
        population=data.roles.population,
        balanced=design.population is None,
        allows_for_skew=summaries.allows_for_skew,
        n_shared_times=len(times),
        course=data.settings.course,
        has_long_schedule=data.shows_times and data.has_long_schedule,
    )
    spread = float(model.design.unit * np.sqrt(residuals.powers[2] / (left * residuals.powers[0])))
    spread = 1.0 if is_linked else spread  # so that a screen's effect is the ratio's logarithm
    cautions = model_cautions(summaries, rows)
    return _Found(summaries, rows, fitted, spread, cautions, summaries.exposure_mean)


def _imputed(found: Imputation) -> _Found:
    data, design, system, rows = found.data, found.design, found.system, found.rows()
    starts, terms = design.starts, system.terms[system.blocks["fit"]]
    counts = *found.totals.used.tolist(), int(data.census.readings[starts.group])
    fitted = _fitted(
        data,
        design,
        population="exposed",
        covariance="independent",
        fallbacks=[],
        trend_terms=1 + int(np.count_nonzero(terms < len(design.basis.trend))),
        course_terms=len(found.knots),
        n_coefficients=len(terms),
        covariance_subjects=data.census.n_subjects,
        compared=(float(found.knots[0]), float(found.knots[-1])),
        imputed=Imputed(
            starts.group, "subjects" if starts.of_clusters is None else "clusters", *counts
        ),
    )
    return _Found(
        found, rows, fitted, float(found.residuals.std()), imputation_cautions(found, rows)
    )


def _observed_means(data: ModelData) -> np.ndarray:
    weights, sums = data.census.observed
    return sums / np.where(weights, weights, np.nan)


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


def _fitted(data: ModelData, design: ModelDesign | ImputationDesign, **own: Any) -> Fitted:
    schedule, roles = data.schedule, data.roles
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
        terms="flexible" if design.fixed.flexible or design.changing.flexible else "linear",
        span=(float(schedule.span[0]), float(schedule.span[1])),
        changing=changing,
        dropped=[each.name for each, adds_nothing in covariates if adds_nothing],
        **own,
    )
