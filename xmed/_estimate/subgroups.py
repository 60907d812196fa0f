"""The effect in each subgroup, and the differences between those effects.

Each subgroup has a fit of its own, so the trend, the covariates' slopes and the covariance may all
differ between them. All are summarised over the same times, since an effect that changes over time
would otherwise pass for an interaction where subgroups were seen at different times.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from xmed._cohort.layout import SUBJECT, find_any_covariate
from xmed._core.errors import InputError, NotTestableError, listed
from xmed._estimate.arithmetic.inference import interaction_df, joint_test, steadied
from xmed._estimate.arithmetic.times import Schedule, spread_of_times
from xmed._estimate.imputed import Imputation
from xmed._estimate.readings import ModelData
from xmed._estimate.result import EstimateFindings, EstimateRow, JointTest, Subgroups, Summary
from xmed._estimate.settings import EstimateSettings
from xmed._estimate.summaries import Estimates, Summaries
from xmed._study.cautions import Caution
from xmed._study.groups import MOST_GROUPS, choose_groups
from xmed._study.selection import Selection
from xmed._study.slices import level_codes
from xmed._study.study import Study

Fit = tuple[EstimateFindings, Summaries | Imputation]
Estimator = Callable[[Study, Selection, EstimateSettings], Fit]

_LEFT_OUT, _NARROWED = Caution("subgroup left out"), Caution("subgroups' follow-up")
_MOST_OF_FOLLOW_UP = 0.75


@dataclass(frozen=True)
class SubgroupLabels:
    name: str
    labels: list[Any]
    codes: np.ndarray  # [subject]: its place among the labels; negative if it has none

    @classmethod
    def of(cls, cohort: xr.Dataset, name: Any) -> SubgroupLabels:
        variable = find_any_covariate(cohort, name)
        if variable.dims != (SUBJECT,):
            raise InputError(
                f"{name!r} changes within subjects, so it gives no subgroups. Give by (--by) a "
                "covariate with one value for each subject, such as its value at the start."
            )
        if not 2 <= (count := len(level_codes(variable)[1])) <= MOST_GROUPS:
            raise InputError(
                f"by (--by) needs 2 to {MOST_GROUPS} subgroups, but {name!r} gives {count:,}. "
                + ("Cut it into a few ranges first." if count > 1 else "Choose another covariate.")
            )
        codes, labels = choose_groups(variable, name, None)
        return cls(str(name), labels, codes)

    def called(self, place: int) -> str:
        return f"{self.name} = {self.labels[place]}"


class _Part(NamedTuple):
    study: Study
    selection: Selection
    schedule: Schedule


def estimate_subgroups(
    by: SubgroupLabels, study: Study, overall: Fit, estimate: Estimator
) -> tuple[Subgroups, list[Caution]]:
    findings, everyone = overall[0], overall[1].data
    parts, reasons = {}, {}
    for place in range(len(by.labels)):
        group = np.where(by.codes == place, study.subjects.group, -2)
        own = replace(study, subjects=replace(study.subjects, group=group))
        try:
            selection = own.select()
            schedule = ModelData.of(own, selection, everyone.settings, False).schedule
            parts[place] = _Part(own, selection, schedule)
        except NotTestableError as error:
            reasons[place] = str(error)
    settings = everyone.settings
    if len(parts) > 1 and not findings.model.imputed:
        settings = _over_common_times(by, parts, everyone)
    fits, failed = _fits(parts, settings, findings, estimate)
    if settings.over and any(_is_constant(own) for own, _ in fits.values()):
        # One effect for all times rests on all of its readings, so those too must be alike.
        settings, span = replace(settings, course="constant"), _span(settings, parts)
        for place, part in parts.items():
            own = replace(part.study, domain=span)
            parts[place] = part._replace(study=own, selection=own.select())
        fits, failed = _fits(parts, replace(settings, at=None), findings, estimate)
    reasons |= failed
    lost = [f"{by.called(place)} has no estimate. {why}" for place, why in sorted(reasons.items())]
    if len(fits) < 2:
        raise NotTestableError(f"Fewer than two subgroups can be compared: {lost[0]}")
    interaction, tests = _interaction([summaries for _, summaries in fits.values()])
    time = float(everyone.times[0]) if len(everyone.settings.at or ()) == 1 else None
    time = time if ("at", time) in tests else None
    found = Subgroups(
        by.name,
        [by.labels[place] for place in fits],
        [each for each, _ in fits.values()],
        interaction,
        tests["average" if time is None else "at", time],
        time,
        _span(settings, parts) if settings.over else None,
        settings.course == "constant",
        bool(lost),
        int(np.count_nonzero((study.subjects.group >= 0) & (by.codes < 0))),
    )
    cautions = [*map(_LEFT_OUT.saying, lost), *_narrowed(by, parts, found, everyone)]
    return found, [*cautions, *_new_cautions(by, fits, findings)]


def _fits(
    parts: dict[int, _Part],
    settings: EstimateSettings,
    overall: EstimateFindings,
    estimate: Estimator,
) -> tuple[dict[int, Fit], dict[int, str]]:
    """With the reasons for which the others have none."""
    fits, reasons = {}, {}
    for place, part in parts.items():
        try:
            fits[place] = _comparable(estimate(part.study, part.selection, settings), overall)
        except NotTestableError as error:
            reasons[place] = str(error)
    return fits, reasons


def _is_constant(findings: EstimateFindings) -> bool:
    return findings.model.course_terms == 1 and findings.model.visits != "single"


def _span(settings: EstimateSettings, parts: dict[int, _Part]) -> tuple[float, float]:
    """Of the times that the subgroups share."""
    if settings.over and any(part.schedule.scheduled for part in parts.values()):
        return settings.over[0], settings.over[-1]
    starts, stops = zip(*(part.schedule.compared for part in parts.values()), strict=True)
    return float(max(starts)), float(min(stops))


def _narrowed(
    by: SubgroupLabels, parts: dict[int, _Part], found: Subgroups, everyone: ModelData
) -> list[Caution]:
    compared = everyone.schedule.compared
    (start, stop), whole = found.span or compared, np.ptp(compared)
    if found.tested_at is not None or stop - start >= _MOST_OF_FOLLOW_UP * whole:
        return []
    shortest = min(parts, key=lambda place: np.ptp(parts[place].schedule.compared))
    first, last = everyone.settings.texts(start, stop)
    return [
        _NARROWED.saying(
            f"The subgroups are compared only from time {first} to {last}, which is what they "
            f"share. The shortest follow-up is that of {by.called(shortest)}. To do without it, "
            "leave it out with where (--where)."
        )
    ]


def _over_common_times(
    by: SubgroupLabels, parts: dict[int, _Part], everyone: ModelData
) -> EstimateSettings:
    schedules = [everyone.schedule, *(part.schedule for part in parts.values())]
    starts, stops = zip(*(each.compared for each in schedules), strict=True)
    start, stop = max(starts), min(stops)
    if visits := [each.compared_visits for each in schedules if each.scheduled]:
        over = shown = np.array([t for t in reduce(np.intersect1d, visits) if start <= t <= stop])
    else:
        over, shown = spread_of_times(everyone.sample, start, stop), everyone.times
        shown = shown[(shown >= start) & (shown <= stop)]
    if not len(over):
        spans = (
            "{} from {:g} to {:g}".format(by.called(place), *part.schedule.compared)
            for place, part in parts.items()
        )
        raise NotTestableError(
            f"The subgroups share no time at which the groups can be compared ({'; '.join(spans)})."
            " Put all subjects on one time scale, or leave a subgroup out with where (--where)."
        )
    at = everyone.settings.at or shown.tolist() or [float(np.median(over))]
    return replace(everyone.settings, at=at, over=over.tolist())


def _comparable(fit: Fit, overall: EstimateFindings) -> Fit:
    own, name = fit[0], overall.groups.name
    if own.contrasts[0].compares != overall.contrasts[0].compares:
        raise NotTestableError(f"Unlike in the others, {name!r} changes in none of its subjects.")
    if bool(own.model.imputed) != bool(overall.model.imputed):
        raise NotTestableError(
            f"The effect of {name!r} can be imputed in only some subgroups. For one model in all, "
            "give course='constant' (--course constant)."
        )
    return fit


def _new_cautions(
    by: SubgroupLabels, fits: dict[int, Fit], overall: EstimateFindings
) -> Iterator[Caution]:
    """The first of each kind that the whole cohort does not have."""
    told = {each.kind for each in overall.cautions}
    for place, (findings, _) in fits.items():
        for caution in (each for each in findings.cautions if each.kind not in told):
            told.add(caution.kind)
            others = [
                by.labels[other]
                for other, (own, _) in fits.items()
                if other != place and caution.kind in [each.kind for each in own.cautions]
            ]
            also = f" The like holds where it is {listed(others)}." * bool(others)
            yield caution.saying(f"Where {by.called(place)}: {caution.sentence}{also}")


def _interaction(
    fits: list[Summaries | Imputation],
) -> tuple[list[list[EstimateRow]], dict[tuple[Summary, float | None], JointTest | None]]:
    """Each later subgroup's rows less the first's, and for each summary a test of them all."""
    keys = [key for key in fits[0].row_places if all(key in each.row_places for each in fits)]
    places = [np.concatenate([each.row_places[key] for key in keys]) for each in fits]
    n, n_contrasts = len(fits), len(places[0]) // len(keys)
    values, df, drift = (
        np.array([getattr(f.estimates, name)[own] for f, own in zip(fits, places, strict=True)])
        for name in ("values", "df", "drift")
    )
    covariance, shared = _covariance(fits, places)
    signs = np.hstack([-np.ones((n - 1, 1)), np.eye(n - 1)])
    less_first = np.kron(signs, np.eye(n_contrasts))
    rows: list[list[EstimateRow]] = [[] for _ in signs]
    tests = {}
    for at, (summary, time) in enumerate(keys):
        own = at * n_contrasts + np.arange(n_contrasts)
        picked = (values.shape[1] * np.arange(n)[:, None] + own).ravel()
        of_effects = covariance[np.ix_(picked, picked)]
        of_gaps, gaps = less_first @ of_effects @ less_first.T, less_first @ values[:, own].ravel()
        errors, given = np.sqrt(of_gaps.diagonal()), (of_effects, df[:, own].mean(axis=1), shared)
        drifts = less_first @ (drift[:, own].ravel() * of_effects.diagonal() ** 1.5) / errors**3
        each_df = np.array([interaction_df(contrast[None], *given) for contrast in less_first])
        found = Estimates(gaps, of_gaps, each_df, fits[0].data.settings.confidence, drifts)
        for row in found.rows(np.arange(len(gaps)), 0, summary, time):
            subgroup, contrast = divmod(row.contrast, n_contrasts)
            rows[subgroup].append(replace(row, contrast=contrast))
        from_skew = ((gaps / errors) ** 2 - steadied(gaps / errors, drifts) ** 2).max()
        test = joint_test(gaps, of_gaps, interaction_df(less_first, *given), from_skew)
        tests[summary, time] = test and JointTest(*test)
    return [sorted(own, key=lambda row: row.contrast) for own in rows], tests


def _covariance(
    fits: list[Summaries | Imputation], places: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Of the estimates at `places`, a subgroup's after another's; and [subgroup, subgroup], how
    far they rest on the same clusters, from 0 to 1."""
    pairs = list(zip(fits, places, strict=True))
    apart = block_diag(*(each.estimates.covariance[np.ix_(own, own)] for each, own in pairs))
    members = 1.0 * np.array([each.data.census.in_clusters.any(axis=0) for each in fits])
    if not (members.sum(axis=0) > 1).any():
        return apart, np.eye(len(fits))
    # The clusters' scores give the correlations. The variances keep their corrections.
    moves = np.hstack([each.cluster_moves(own) for each, own in pairs])
    moves *= np.sqrt(apart.diagonal()) / np.linalg.norm(moves, axis=0).clip(min=1e-300)
    covariance = moves.T @ moves
    np.fill_diagonal(covariance, apart.diagonal() * (1 + 1e-12))
    members /= np.linalg.norm(members, axis=1, keepdims=True)
    return covariance, members @ members.T
