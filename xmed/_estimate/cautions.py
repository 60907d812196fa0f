"""When an estimate comes with a warning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xmed._core.errors import NotTestableError, listed
from xmed._estimate.arithmetic.design import ModelDesign, Rows
from xmed._estimate.arithmetic.imputation import ImputationDesign
from xmed._estimate.arithmetic.inference import (
    finer_course,
    just_changed,
    lack_pvalue,
    missed_visits_pvalue,
    squared_amount,
)
from xmed._estimate.arithmetic.reml import LeastSquares
from xmed._estimate.arithmetic.times import n_visit_windows
from xmed._estimate.design import visits_without_events
from xmed._estimate.each_time import REASONS, EachTime, Panel, Times
from xmed._estimate.imputed import Imputation
from xmed._estimate.passes import Residuals, fitting_sample, skewness
from xmed._estimate.readings import ModelData
from xmed._estimate.result import EstimateRow, Means
from xmed._estimate.scale import LINEAR, LOG, RATE
from xmed._estimate.summaries import Summaries
from xmed._report.text import p_equals
from xmed._study.adjustment import check_weights
from xmed._study.arithmetic.biases import VISITS_FALSE_ALARMS
from xmed._study.arithmetic.terms import LevelCoding
from xmed._study.cautions import (
    INFORMATIVE_VISITS,
    RARE_LEVELS,
    Caution,
    baselines_caution,
    copied_visit,
    copied_visit_caution,
    selection_cautions,
    visits_are_informative,
)
from xmed._study.selection import Selection

_MOST_SKEWNESS, _MOST_KURTOSIS = 2.0, 30.0
_DOMINANT_SHARE, _BY_CHANCE = 0.25, 14.0  # of a variance; and the most that one of its df explains
_FEWEST_UNITS, _FEWEST_DF, _FEWEST_EVENTS = 5, 4.0, 10
_LEAST_OVERLAP = 0.25  # the share of the information that the covariates leave
_LEAST_SEEN = 0.95  # the share of a variance that residuals measure
_MOST_AT_RARE_LEVELS = 0.1
_PAST_A_LIMIT = 0.005  # of a risk; less is lost in rounding
_MOST_UNPAIRED, _MOST_AT_ONCE = 0.5, 0.1  # of the subjects
_FINE_SCALE = 50  # distinct values
_MOST_AT_LIMIT, _PILE = 0.05, 5  # of the readings; and times as many as at any value near it
_FALSE_ALARMS, _LEAD_FALSE_ALARMS = 0.001, 0.01


_FOLLOW_UP = Caution(
    "common follow-up", "only the times at which the groups can be compared were used."
)
_SKIPPED = Caution("skipped visits", "a visit at which the groups cannot be compared was left out.")
_SKEWED = Caution(
    "skewed", "the values are very skewed on this scale, so intervals may be too short."
)
_DOMINATED = Caution("dominated", "a few readings dominate. Check them for mistakes.")
_FEW_SUBJECTS = Caution(
    "few subjects", "the estimate rests on few subjects, so it is rough. Raise --min-subjects."
)
_FEW_CLUSTERS = Caution("few clusters", "the estimate rests on few clusters, so it is rough.")
_FEW_EVENTS = Caution(
    "few events", "few subjects have the event, so intervals may be much too short."
)
_POOR_OVERLAP = Caution(
    "poor overlap", "the covariates all but decide the group, so few like subjects are left."
)
_QUICK_COURSE = Caution(
    "quick course", "the caution column has 'quick course'. Estimate one to see why."
)
_VISIT_WINDOWS = Caution(
    "visit windows", "the readings fall in visit windows. Give the planned visit as the time."
)
_UNLIKE_COVARIANCES = Caution(
    "unlike covariances", "the groups differ in their covariance, which with dropout biases it."
)
_UNLIKE_IN_FULL = (
    "The groups differ in their covariance, and missed visits depend on earlier values, so one "
    "covariance for all biases the estimate. Without terms='linear' (--terms linear), each group "
    "gets its own if that can be fitted."
)
_BENT_AMOUNT = Caution("bent amount", "the effect is not a straight line, so one slope misleads.")
_LASTING_EFFECT = Caution(
    "lasting effect", "the effect depends on how long ago the group changed, which can bias it."
)
_AT_A_LIMIT = Caution(
    "at a limit", "many readings lie at a limit, or were cut off there, which biases the estimate."
)
_AT_ONCE = Caution("groups at once", "subjects are in two groups at once. Check their ids.")
_ONE_RATIO = Caution("one ratio", "a visit has next to no events, so the course is not followed.")
_BASELINE_COUNT = Caution("baseline count", "the baseline ignores its own time at risk.")
_UNPAIRED = Caution("unpaired", "many members lack one of the groups, and were left out.")
_COARSE = Caution("coarse", "subjects or resamples are too few for a familywise p-value of 0.05.")
_BEFORE_THE_START = Caution(
    "before the start",
    "the values had already moved before the exposure started, so the change after it need not be "
    "its effect.",
)


def _raised(found: dict[Caution, str]) -> list[Caution]:
    return [each.saying(text) for each, text in found.items() if text]


def can_be_tested(data: ModelData) -> bool:
    """Whether advice may name the tests, which take only groups that are fixed for each subject."""
    roles = data.roles
    return roles.reference is not None and not (roles.exposure_by_reading or roles.changing)


def range_caution(data: ModelData, means: Means) -> list[Caution]:
    if not data.binary or data.settings.scale.link or data.starts:
        return []
    if means.low.min() > -_PAST_A_LIMIT and means.high.max() < 1 + _PAST_A_LIMIT:
        return []
    return [
        Caution("out of range").saying(
            "A risk's interval runs outside 0 to 1, as it can on the linear scale. For risks that "
            "stay in range, use scale='odds' or 'risk' (--scale odds)."
        )
    ]


def data_cautions(data: ModelData, n_beyond: int, dropped_bounds: float) -> list[Caution]:
    """Those that owe nothing to a fit."""
    found = {
        _FOLLOW_UP: _follow_up(data, n_beyond),
        _SKIPPED: _skipped_visits(data),
        _AT_ONCE: _in_groups_at_once(data),
        _FEW_EVENTS: _few_events(data),
        _AT_A_LIMIT: _dropped_at_a_limit(data, dropped_bounds) or _at_a_limit(data),
        INFORMATIVE_VISITS: _informative_visits(data),
    }
    return _raised(found) + _baselines_differ(data) + _copied_visit(data)


def model_cautions(summaries: Summaries, rows: list[EstimateRow]) -> list[Caution]:
    data, model, residuals = summaries.data, summaries.model, summaries.residuals
    return _raised(
        {
            _SKEWED: _skewed(data, skewness(residuals.powers)),
            _DOMINATED: _dominated(summaries, residuals),
            _FEW_CLUSTERS if data.cluster else _FEW_SUBJECTS: _few_units(summaries, rows),
            _POOR_OVERLAP: _poor_overlap(
                data, model.design, model.fit, summaries.estimands.effects[:, 0]
            ),
            RARE_LEVELS: _rare_levels(data, summaries.model.design),
            _QUICK_COURSE: _quick_course(summaries),
            _VISIT_WINDOWS: _visit_windows(summaries),
            _UNLIKE_COVARIANCES: _UNLIKE_IN_FULL * summaries.model.lacks_covariance_by_group,
            INFORMATIVE_VISITS: _dropout_with_a_link(summaries),
            _BENT_AMOUNT: _bent_amount(summaries),
            _LASTING_EFFECT: _lasting_effect(summaries),
            _ONE_RATIO: _one_ratio(summaries),
            _BASELINE_COUNT: _baseline_count(data),
        }
    )


def imputation_cautions(found: Imputation, rows: list[EstimateRow]) -> list[Caution]:
    data, left = found.data, found.residuals / (found.residuals.std() or 1)
    units = "clusters" if data.cluster else "subjects"
    few = _thinnest_row(data, rows if data.shows_times else rows[:1], units)
    if found.rests_on_single_units:
        few = (
            f"Part of the difference rests on single {units}, whose own error cannot be measured, "
            "so the intervals are too short."
        )
    return _raised(
        {
            _BEFORE_THE_START: _before_the_start(data, rows),
            _SKEWED: _skewed(data, float(np.mean(left**3))),
            _FEW_CLUSTERS if data.cluster else _FEW_SUBJECTS: few,
            RARE_LEVELS: _rare_levels(data, found.design),
        }
    )


def each_time_cautions(outcome: EachTime, found: Times, selection: Selection) -> list[Caution]:
    panel, readings, compared = outcome.panel, outcome.readings, found.reason == 0
    data, units = panel.data, "clusters" if panel.data.cluster else "subjects"
    few = dropout = events = ""
    if (fewest := int(panel.units[compared].min())) < _FEWEST_UNITS:
        few = f"At some times a group has only {fewest} {units}, so the intervals there are rough."
    if outcome.is_binary:
        ones = np.rint(outcome.values @ panel.members)[compared]
        if np.minimum(ones, panel.weights[0, compared] - ones).min() < _FEWEST_UNITS:
            events = (
                "At some times a group has next to no readings of one kind, so the intervals there "
                "may be much too short."
            )
    if data.roles.reference is not None and not panel.seen[compared].all():
        given = readings.times, readings.values[None], readings.owner
        if visits_are_informative(*given, readings.exposure.astype(np.int64))[0]:
            dropout = (
                "Missed visits depend on earlier values, and the groups differ in that. Each time "
                "compares only those seen then, so this can bias it. Without at='each' (--at "
                "each), the model allows for it."
            )
    skipped = f"{np.count_nonzero(~compared):,} of the {len(compared):,} times have no estimate."
    is_between = ~compared & (compared.cumsum() > 0) & (compared[::-1].cumsum()[::-1] > 0)
    skew = 0.0 if outcome.is_binary else float(np.median(found.skewness[compared]))
    own = {
        _SKIPPED: f"{skipped} {REASONS[found.reason.max()]}" * is_between.any().item(),
        _FEW_CLUSTERS if data.cluster else _FEW_SUBJECTS: few,
        _FEW_EVENTS: events,
        _SKEWED: "The values are very skewed, so intervals may be too short. If they are all "
        "positive, use scale='log' (--scale log)." * (abs(skew) >= _MOST_SKEWNESS),
        INFORMATIVE_VISITS: dropout,
    }
    return (
        _raised(own)
        + selection_cautions(selection)
        + panel.memo.once("cautions", partial(_of_panel, panel, selection))
    )


def _of_panel(panel: Panel, selection: Selection) -> list[Caution]:
    data, averages = panel.data, panel.contrasts[: panel.design.exposure.size]
    found = {
        _POOR_OVERLAP: _poor_overlap(data, panel.design, panel.fit, averages),
        RARE_LEVELS: _rare_levels(data, panel.design),
        _COARSE: "Subjects or resamples are so few that the p-value of all the times together "
        f"cannot fall under about {panel.least_pvalue:.2g}, whatever the difference. Holm's "
        "p-values can, if the errors are taken to be normal." * bool(panel.least_pvalue > 0.05),
    }
    weights = check_weights(selection.weights, selection.groups, data.roles)
    return _raised(found) + _baselines_differ(data) + weights + unpaired_caution(data, selection)


def unpaired_caution(data: ModelData, selection: Selection) -> list[Caution]:
    total, pairs = selection.n_unpaired + data.census.n_subjects, data.roles.pairs
    if pairs is None or selection.n_unpaired <= _MOST_UNPAIRED * total:
        return []
    return [
        _UNPAIRED.saying(
            f"{selection.n_unpaired:,} of {total:,} subjects were left out, because their "
            f"{pairs.name} lacks another group. If equal labels are different members, give "
            "paired=False (--no-paired)."
        )
    ]


def _before_the_start(data: ModelData, rows: list[EstimateRow]) -> str:
    leads = [row for row in rows if row.summary == "since start" and row.time < 0]
    if not leads or (pvalue := len(leads) * min(row.pvalue for row in leads)) > _LEAD_FALSE_ALARMS:
        return ""
    return (
        f"{data.outcome!r} had already moved before {data.roles.name!r} changed "
        f"({p_equals(pvalue, brief=True)}; see the times before the start). If starts follow the "
        "values, as when a drug is begun after a high reading, the drift back to normal passes for "
        "an effect. So does an earlier trend. Do not read this estimate as the effect."
    )


def _in_groups_at_once(data: ModelData) -> str:
    """With a baseline it is refused, since each would have its own."""
    sample, roles = data.sample, data.roles
    if not data.exposure_changes or len(data.schedule.visits) == 1:
        return ""
    changes = sample.changes(sample.exposure)
    each = np.bincount(sample.owner[changes & ~sample.changes(sample.times)])
    # Two periods of a crossover may share a day.
    if np.count_nonzero(each > 1) <= _MOST_AT_ONCE * len(np.unique(sample.owner[changes])):
        return ""
    said = (
        f"Subjects have two values of {roles.name!r} at the same times, so this is no crossover. "
        "If ids are used again, name the subjects by both, as in --subject ID --subject "
        f"{roles.name}. For two eyes, or periods that each start at zero, add --cluster ID as well."
    )
    if roles.has_baseline and not roles.baseline_column:
        raise NotTestableError(f"{said} Each then has its own baseline.")
    return said


def _follow_up(data: ModelData, n_beyond: int) -> str:
    if not n_beyond:
        return ""
    start, stop = data.settings.texts(*data.schedule.span)
    times = f"from time {start} to {stop}" if np.ptp(data.schedule.span) else f"at time {start}"
    return (
        f"The estimate uses only the readings {times}, where there are enough to compare. "
        f"{n_beyond:,} of {n_beyond + data.n_readings:,} were made at other times."
    )


def _skipped_visits(data: ModelData) -> str:
    schedule = data.schedule
    if len(schedule.visits) == len(schedule.compared_visits):
        return ""
    skipped = np.setdiff1d(schedule.visits, schedule.compared_visits)
    skipped = skipped[(skipped > schedule.compared[0]) & (skipped < schedule.compared[1])]
    if not len(skipped):
        return ""
    times = ", ".join(data.settings.texts(*skipped))
    why = "the exposure does not vary"
    if data.roles.reference is not None:
        why = "a group has fewer than two subjects"
    return (
        f"The table, the average and the slope leave out time{'s' * (len(skipped) > 1)} {times}, "
        f"at which {why}."
    )


def _skewed(data: ModelData, skew: float) -> str:
    if data.binary or data.settings.scale.link or abs(skew) < _MOST_SKEWNESS:
        return ""
    can_log = skew > 0 and data.settings.scale == LINEAR and data.survey.lows[0] > 0
    advice = (
        "Use scale='log' (--scale log), for a ratio."
        if can_log
        else "If it is a count, use scale='rate' (--scale rate)."
        if skew > 0 and data.survey.lows[0] == 0 and not (data.sample.values % 1).any()
        else "The score test, which uses ranks, is not upset by this."
        if can_be_tested(data)
        else "Check its extreme values for mistakes."
    )
    return (
        f"{data.outcome!r} is very skewed (skewness {skew:.1f} about the fitted means), so "
        f"its mean rests on its extreme values, and intervals may be too short. {advice}"
    )


def _dominated(summaries: Summaries, residuals: Residuals) -> str:
    data, sandwich, sums = summaries.data, summaries.sandwich, summaries.sums
    places = summaries.places[:, 0]
    averages = sandwich.directions @ sandwich.contrasts[places].T
    shares = sums.largest[places] / (averages * (sums.meat @ averages)).sum(axis=0).clip(min=1e-300)
    dominant = shares > np.maximum(_DOMINANT_SHARE, _BY_CHANCE / summaries.df[places])
    kurtosis = residuals.powers[4] * residuals.powers[0] / residuals.powers[2] ** 2
    is_wild = kurtosis > _MOST_KURTOSIS and not data.settings.scale.link
    if data.binary or not (dominant.any() or is_wild):
        return ""
    _, time, value = residuals.furthest
    value = float(np.exp(value)) if data.settings.scale == LOG else value
    what = f"A few readings of {data.outcome!r} lie far from the rest"
    if dominant.any():
        unit = "cluster" if data.cluster else "subject"
        what = f"One {unit} accounts for {shares[dominant].max():.0%} of the estimate's variance"
    when = f", at time {data.settings.texts(time)[0]}" * (len(data.schedule.visits) != 1)
    return (
        f"{what}. The reading furthest from its fitted mean is {value:g}{when}. Check for "
        f"mistakes{_compare_with_ranks(data)}."
    )


def _compare_with_ranks(data: ModelData) -> str:
    return ", and compare with the score test, which uses ranks" * can_be_tested(data)


def _few_units(summaries: Summaries, rows: list[EstimateRow]) -> str:
    data = summaries.data
    units, counts = "clusters" if data.cluster else "subjects", data.units_in_groups
    if counts.min() < _FEWEST_UNITS:
        where = f" in group {data.roles.labels[counts.argmin()]!r}" * (len(counts) > 1)
        return f"With only {counts.min()} {units}{where}, the intervals and p-values are rough."
    seen = summaries.sandwich.seen(summaries.sums)
    if not data.shows_times:
        rows, seen = [row for row in rows if row.summary == "average"], seen[summaries.places[:, 0]]
    if seen.min() < _LEAST_SEEN:
        return (
            f"Part of the difference rests on single {units}, whose own error cannot be measured. "
            "The fitted covariance stands in for it, so the intervals are rough."
        )
    return _thinnest_row(data, rows, units)


def _thinnest_row(data: ModelData, rows: list[EstimateRow], units: str) -> str:
    thinnest = min(rows, key=lambda row: row.df)
    if thinnest.df < _FEWEST_DF:
        what = {
            "at": f"difference at time {data.settings.texts(thinnest.time)[0]}",
            "since start": f"difference at {thinnest.time:g} since the start",
        }.get(thinnest.summary, thinnest.summary)
        return (
            f"The {what} rests on few {units} ({thinnest.df:.1f} degrees of freedom), so its "
            "interval is rough."
        )
    return ""


def _few_events(data: ModelData) -> str:
    counts, scale = data.census.with_events.copy(), data.settings.scale
    if scale == RATE:
        counts[0] = _FEWEST_EVENTS
    if not (data.binary or scale == RATE) or counts.min() >= _FEWEST_EVENTS:
        return ""
    value, group = np.unravel_index(counts.argmin(), counts.shape)
    where = f" in group {data.roles.labels[group]!r}" * (counts.shape[1] > 1)
    who = {0: "No subject{} ever has", 1: "Only one subject{} ever has"}.get(
        counts.min(), f"Only {counts.min()} subjects{{}} ever have"
    )
    what = "above 0" if scale == RATE else f"equal to {value}"
    if data.settings.threshold:
        what = f"{'' if value else 'not '}{data.settings.threshold}"
    measure = scale.measure if scale.link else "difference in risk"
    return (
        f"{who.format(where)} {data.outcome!r} {what}, so the interval for the {measure} may be "
        "much too short."
    )


def _poor_overlap(
    data: ModelData, design: ModelDesign, fit: LeastSquares, averages: np.ndarray
) -> str:
    covariates = [each.name for each in [*data.roles.covariates, *data.roles.changing]]
    if not covariates or data.exposure_changes:
        return ""
    trend = fit.kept[fit.kept < design.columns["trend"].stop]
    unadjusted = LeastSquares.of(fit.gram, np.append(trend, fit.kept[-design.n_effects :]))
    without, adjusted = (np.square(averages @ each.root).sum(axis=1) for each in (unadjusted, fit))
    if (left := (without / adjusted).min()) >= _LEAST_OVERLAP:
        return ""
    return (
        f"{data.roles.name!r} is all but decided by {listed(covariates)}: only "
        f"{left:.0%} of the information is left, and the answer rests on the model's form and on "
        "the few subjects who are alike. Adjust for less, or keep to subjects who overlap."
    )


def _rare_levels(data: ModelData, design: ModelDesign | ImputationDesign) -> str:
    covariates, codings = (
        [*data.roles.changing, *data.roles.covariates],
        design.changing.codings + design.fixed.codings,
    )
    for covariate, coding, levels in zip(covariates, codings, data.survey.levels, strict=True):
        if isinstance(coding, LevelCoding):
            sizes = levels[:, 0]
            if (share := sizes[coding.rare].sum() / sizes.sum()) > _MOST_AT_RARE_LEVELS:
                return (
                    f"{covariate.name!r} has {np.count_nonzero(sizes):,} levels. The rarer ones, "
                    f"with {share:.0%} of the data, have no terms of their own, so the adjustment "
                    "for them is approximate. Merge levels, or give it as cluster as well."
                )
    return ""


def _copied_visit(data: ModelData) -> list[Caution]:
    sample, roles, settings = data.sample, data.roles, data.settings
    if not data.schedule.scheduled or settings.threshold:
        return []
    baselines, on_scale = roles.baselines(roles.covariates), settings.scale.transform
    numbers = (
        (roles.called(each), own if at in baselines else on_scale(own))
        for at, (each, own) in enumerate(zip(roles.covariates, sample.fixed.T, strict=True))
        if each.kind == "number"
    )
    with np.errstate(all="ignore"):  # not every covariate has a logarithm
        found = copied_visit(sample.times, sample.values, sample.counts, numbers)
    return [copied_visit_caution(settings.texts(found[0])[0], found[1])] if found else []


def _baselines_differ(data: ModelData) -> list[Caution]:
    sample, baselines = data.sample, data.roles.baselines(data.roles.covariates)
    if not baselines or data.roles.reference is None or data.exposure_changes:
        return []
    group = sample.exposure[sample.bounds[:-1]].astype(np.int64)
    cluster = sample.cluster if data.cluster else None
    return baselines_caution(sample.fixed.T[baselines], group, cluster)


def _lacks(summaries: Summaries, terms: Callable[[ModelDesign, Rows], np.ndarray]) -> bool:
    design, sample = summaries.model.design, fitting_sample(summaries.data, summaries.model.design)
    return lack_pvalue(design, summaries.model.covariances, sample, terms) <= _FALSE_ALARMS


def _one_ratio(summaries: Summaries) -> str:
    """Where a time was asked for, or where a visit has no events, as a baseline may by design."""
    data, design = summaries.data, summaries.model.design
    if not design.linearised or data.settings.course == "constant" or len(data.schedule.visits) < 2:
        return ""
    thin = visits_without_events(data) if data.settings.at else visits_without_events(data, 1)
    if not len(thin) or not (data.settings.at or data.sample_is_whole):
        return ""
    times = ", ".join(data.settings.texts(*thin))
    what = f"one {data.settings.scale.measure} is fitted for all times"
    what = what if design.constant else "the line says little there"
    return (
        f"At time {times}, a group has next to no readings of one kind, so {what}. To follow it "
        "over the other times, leave that out with domain (--domain), or adjust for the baseline."
    )


def _baseline_count(data: ModelData) -> str:
    roles = data.roles
    if not roles.offset or roles.fixed_offset or not roles.has_baseline or roles.baseline_column:
        return ""
    return (
        f"The baseline enters as a count, whatever its {roles.offset.name!r}. If that differs "
        "between subjects, give a column of baseline rates as baseline (--baseline)."
    )


def _bent_amount(summaries: Summaries) -> str:
    roles = summaries.data.roles
    if roles.reference is not None or not _lacks(summaries, squared_amount):
        return ""
    return (
        f"The effect of {roles.name!r} is not a straight line: a squared term fits clearly better. "
        "So the slope need not hold, even in its sign, over any part of the range. Cut it into "
        "groups, and give those as group (--group)."
    )


def _lasting_effect(summaries: Summaries) -> str:
    data = summaries.data
    if not data.exposure_changes or not _lacks(summaries, just_changed):
        return ""
    return (
        f"The effect of {data.roles.name!r} depends on how long ago it changed: it builds up, "
        "wears off or carries over. The model assumes that it does not, so the estimate can be "
        "biased. Keep each subject's readings up to a first stop, or leave a washout."
    )


def _dropped_at_a_limit(data: ModelData, share: float) -> str:
    if share <= _MOST_AT_LIMIT:
        return ""
    return (
        f"When the cohort was read, {share:.0%} of the results of {data.outcome!r} were dropped "
        "for lying beyond a limit of detection, as <0.1 does. Any that belong here bias the "
        f"estimate. Read it with bounds='half' (--bounds half){_compare_with_ranks(data)}."
    )


def _at_a_limit(data: ModelData) -> str:
    """A pile of readings at an end of an otherwise fine scale, or a log scale's tail cut off."""
    values, scale = data.sample.values, data.settings.scale
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _FINE_SCALE or scale.link:
        return ""
    for end, inner in ((0, counts[1:6]), (-1, counts[-6:-1])):
        is_pile = counts[end] > max(_MOST_AT_LIMIT * len(values), _PILE * inner.max())
        if is_pile and (limit := float(scale.to_outcome(distinct[end]))):
            return (
                f"{counts[end] / len(values):.0%} of the readings of {data.outcome!r} are exactly "
                f"{limit:g}, as at a limit of detection. If they stand for values beyond it, the "
                "estimate is biased."
                + " The score test, which uses ranks, still holds."
                * can_be_tested(data)
            )
    if scale == LINEAR or len(distinct) < 4 * _FINE_SCALE:
        return ""
    lowest, tenth, lower, upper = np.quantile(values, [0, 0.1, 0.4, 0.6])
    if tenth - lowest > 0.75 * (upper - lower):
        return ""
    return (
        f"The readings of {data.outcome!r} crowd just above {float(scale.to_outcome(lowest)):.3g}, "
        "and then stop. If lower ones were dropped at a limit of detection, the ratio is biased "
        f"towards 1. Keep them in{_compare_with_ranks(data)}."
    )


def _visit_windows(summaries: Summaries) -> str:
    data = summaries.data
    if data.schedule.scheduled or not data.shows_times:
        return ""
    if (count := n_visit_windows(data.sample.times)) <= summaries.model.design.course_terms:
        return ""
    return (
        f"The readings fall in {count} narrow windows, like planned visits. A smooth curve can "
        "miss the difference at one of them, as at a quick onset. Give the planned visit as time."
    )


def _quick_course(summaries: Summaries) -> str:
    data, design = summaries.data, summaries.model.design
    is_free = data.settings.course == "auto" and not data.exposure_changes
    if data.schedule.scheduled or not (is_free and data.shows_times):
        return ""
    if not _lacks(summaries, finer_course):
        return ""
    advice = "narrow the domain"
    if data.has_long_schedule:
        advice = "compare each time on its own, with at='each' (--at each)"
    return (
        f"The difference changes over time faster than its curve of {design.course_terms} terms "
        f"can follow, so intervals at single times may miss it. To look closer, {advice}."
    )


_MODEL_AND_DROPOUT = (
    "The model allows for visits that follow the recorded values. It does not for those that "
    "follow how ill subjects truly are, or how much they gain: those seen more often then weigh "
    "more. The data cannot show which it is."
)
_WITHIN_AND_DROPOUT = (
    "Comparing subjects with themselves does not allow for it, so the estimate may be biased. If "
    "this is a parallel trial, give the arm as the group, and adjust for the baseline."
)


def _informative_visits(data: ModelData) -> str:
    sample = data.sample
    if data.roles.reference is None or data.settings.scale.link:
        return ""
    given = sample.times, sample.values[None], sample.owner, sample.exposure.astype(np.int64)
    attendance = data.schedule.attendance
    if (
        attendance
        and (attendance.subjects.sum(axis=0) == data.census.n_subjects).all()
        and not data.schedule.n_strays
    ):
        return ""
    if not visits_are_informative(*given, data.schedule.span[1])[0]:
        return ""
    is_within = data.exposure_changes or data.starts
    return (
        "Dropout or the time of the next visit depends on earlier values, and the groups differ in "
        f"that. {_WITHIN_AND_DROPOUT if is_within else _MODEL_AND_DROPOUT}"
    )


def _dropout_with_a_link(summaries: Summaries) -> str:
    data, design = summaries.data, summaries.model.design
    if not design.linearised or not (sample := fitting_sample(data, design)).follows.any():
        return ""
    rows = design.rows(sample)
    left = rows.columns @ np.append(-summaries.model.fit.coefficients, 1) / sample.root_weights
    if data.roles.reference is None or data.exposure_changes:
        rows = rows._replace(readings=replace(sample, exposure=np.zeros(len(left))))
    if missed_visits_pvalue(rows, left, len(data.roles.labels)) > VISITS_FALSE_ALARMS:
        return ""
    return (
        "Dropout or the time of the next visit depends on earlier values. Unlike a difference, the "
        f"{data.settings.scale.measure} does not allow for that, and can be biased. Compare with "
        "the linear scale."
    )
