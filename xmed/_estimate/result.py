"""What an estimate finds. On the log scale, every number here is in natural logarithms."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xmed._cohort.layout import find_any_covariate
from xmed._estimate.scale import Scale
from xmed._estimate.settings import EstimateSettings
from xmed._report.comparability import comparability_variables
from xmed._report.format import RESULT_STAMP, RESULT_VERSION, labels_array
from xmed._report.result import time_attributes
from xmed._study.adjustment import Comparability
from xmed._study.arithmetic.multiplicity import SMALLEST_PVALUE
from xmed._study.cautions import Caution
from xmed._study.groups import Groups
from xmed._study.outcomes import Outcome
from xmed._study.question import Call, Question
from xmed._study.roles import BASELINE, Roles

Compares = Literal["subjects", "within", "between"]
Summary = Literal["average", "slope", "at", "since start"]


@dataclass(frozen=True)
class Contrast:
    """A group against the reference, or one unit of the exposure.

    An exposure that changes within subjects has a contrast "within" them, and one "between"
    subjects whose means of it differ. Any other compares "subjects".
    """

    group: int | None  # its place among the groups' labels; None for an exposure
    compares: Compares


@dataclass(frozen=True)
class EstimateRow:
    contrast: int  # its place among the contrasts
    summary: Summary  # a slope is for one unit of time
    time: float  # NaN for the average and the slope
    estimate: float
    error: float
    low: float
    high: float
    df: float
    pvalue: float
    # These allow for the number of groups that are set against the reference.
    adjusted_low: float
    adjusted_high: float
    adjusted_pvalue: float


@dataclass(frozen=True)
class JointTest:
    """That every group's difference is zero at all times, by an F test."""

    statistic: float
    df: float
    denominator_df: float
    pvalue: float


@dataclass(frozen=True)
class Means:
    """Each group's mean, had it the covariates of the population."""

    times: np.ndarray
    mean: np.ndarray  # [group, time]
    low: np.ndarray
    high: np.ndarray
    subjects: np.ndarray  # [group, time]: seen at that visit; if irregular, followed until then


class GroupSlopes(NamedTuple):
    """Each is [group], for one unit of time."""

    slope: np.ndarray
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Curves:
    means: Means  # at the visits, or on a grid
    difference: np.ndarray  # [contrast, time], for all but the contrasts "between"
    low: np.ndarray
    high: np.ndarray
    band_low: np.ndarray  # holds for all times at once
    band_high: np.ndarray


@dataclass(frozen=True)
class Imputed:
    """Of an exposure that starts and stays."""

    group: int  # the place of the one that is entered
    levels: Literal["subjects", "clusters"]
    n_subjects: int  # whose effects were imputed
    n_readings: int
    n_after_a_stop: int  # readings, which are not used
    n_treated_readings: int  # with those whose effects could not be


@dataclass(frozen=True)
class Fitted:
    """The model as it was fitted."""

    visits: Literal["single", "scheduled", "irregular"]  # "single": all readings at one time
    covariance: Literal["unstructured", "smooth", "exchangeable", "independent"]
    fallbacks: list[str]  # sentences: what was tried first, and why it was given up
    trend_terms: int
    course_terms: int
    terms: Literal["linear", "flexible"]  # of the covariates
    n_coefficients: int
    covariance_subjects: int  # in the sample that it was fitted to, before a step over all
    span: tuple[float, float]  # the first and last time that was used
    compared: tuple[float, float]  # of the average; narrower only if the exposure changes
    changing: list[str]  # the group, exposure and covariates that change within subjects
    dropped: list[str]  # covariates that add nothing to the others
    population: str
    balanced: bool = False  # the covariates do not predict the group, as in a trial
    imputed: Imputed | None = None
    covariance_by_group: bool = False
    allows_for_skew: bool = False
    course: str = "auto"
    has_long_schedule: bool = False
    resamples: str = ""  # their kind, if each time is compared on its own
    n_shared_times: int = 0  # that have a term of their own in the trend


@dataclass(frozen=True)
class EstimateFindings:
    # With an exposure there is one group, of everyone. Where groups change within subjects, a
    # subject counts in each that it was ever in.
    groups: Groups
    reference: int | None  # its place among the groups' labels; None for an exposure
    exposure_mean: float  # at which an exposure's one row of means is taken; else NaN
    binary: bool  # every value is 0 or 1, so differences are in risk
    spread: float  # the standard deviation of a reading about the fitted mean
    contrasts: list[Contrast]  # those "between" come last, and have only an average
    # By contrast: its average, its slope, its times. One time has only an average.
    rows: list[EstimateRow]
    joint: JointTest | None  # None if there are too few subjects or clusters for it
    means: Means  # at the times of the rows
    observed: np.ndarray  # [group, time]: the unadjusted means then; NaN if nobody was seen
    curves: Curves | None  # None unless asked for, or with only one time
    slopes: GroupSlopes | None
    model: Fitted
    n_subjects: int
    n_readings: int
    n_clusters: int  # 0 if subjects are independent
    n_changing: int  # subjects whose group or exposure changes
    lacking: dict[str, int]  # subjects left out for want of each covariate
    n_incomplete: np.ndarray  # [group]: subjects who lack any
    n_incomplete_readings: int  # left out for want of something that changes within subjects
    n_outside: np.ndarray  # [group]: readings outside the domain, or up to time zero
    n_unpaired: int  # subjects left out because their member lacks another group
    n_beyond: int  # readings left out because they are outside the groups' common follow-up
    cautions: list[Caution]


@dataclass(frozen=True)
class Subgroups:
    name: str
    labels: list[Any]  # of those with an estimate
    findings: list[EstimateFindings]
    interaction: list[list[EstimateRow]]  # each later subgroup's rows, less the first's
    test: JointTest | None  # that those are zero: at `tested_at`, or else on average
    tested_at: float | None
    span: tuple[float, float] | None  # of all their averages; None if they are imputed
    is_constant: bool  # each has one effect for all times
    lacks_some: bool  # of the subgroups, which have no estimate
    n_unlabelled: int


@dataclass(frozen=True)
class EstimateAnswer:
    outcome: Outcome
    roles: Roles
    n_unlabelled: int
    findings: EstimateFindings
    comparability: Comparability | None = None  # if it is adjusted or weighted
    crude: EstimateFindings | None = None
    subgroups: Subgroups | None = None


# --- An estimate as a plain Dataset, which holds no subject's id or readings.
#
# Here estimates, limits and means are on the outcome's own scale. So on the log scale they are
# ratios and geometric means, and only the standard errors stay in logarithms.

# ADaM puts a unit at the end of a label, "Weight (kg)", and MEDS at the end of a code.
_UNIT = r"[\w^*%.µ]+/[\w^.µ]+|%|mmHg|kg|mg|g|cm|mm|mL|L|fL|pg|ms|msec|sec|bpm"
_UNIT_IN_NAME = re.compile(rf"\(({_UNIT})\)$|//({_UNIT})$")


def units_of(outcome: Outcome) -> str:
    found = _UNIT_IN_NAME.search(outcome.name) or _UNIT_IN_NAME.search(outcome.label)
    return outcome.units or (found[1] or found[2] if found else "")


def row_numbers(row: EstimateRow, scale: Scale) -> dict[str, float]:
    return {
        "estimate": float(scale.to_outcome(row.estimate)),
        "error": row.error,
        "low": float(scale.to_outcome(row.low)),
        "high": float(scale.to_outcome(row.high)),
        "df": float(row.df),
        "pvalue": row.pvalue,
        "low_adjusted": float(scale.to_outcome(row.adjusted_low)),
        "high_adjusted": float(scale.to_outcome(row.adjusted_high)),
        "pvalue_adjusted": row.adjusted_pvalue,
    }


def contrast_name(contrast: Contrast, roles: Roles, scale: Scale) -> str:
    name, labels, sign = roles.name, roles.labels, "/" if scale.gives_ratios else "-"
    if contrast.group is not None and roles.reference is not None:
        name = f"{labels[contrast.group]} {sign} {labels[roles.reference]}"
    return name if contrast.compares == "subjects" else f"{name}, {contrast.compares} subjects"


def question_attributes(
    question: Question, settings: EstimateSettings, roles: Roles
) -> dict[str, Any]:
    """What an estimate and a screen of estimates both record."""
    names = [each.name for each in (*roles.covariates, *roles.changing)]
    return {
        "test": "estimate",
        "method": "estimate",
        "group_name": roles.name,
        "is_exposure": int(question.exposure is not None),
        "scale": settings.scale.name,
        "confidence": settings.confidence,
        "adjust": json.dumps(names),
        "baseline": next((name for name in names if name in (BASELINE, question.baseline)), ""),
        "baseline_rule": roles.baseline_rule
        if question.baseline is None
        else f"the value of {question.baseline}",
        "cluster": "" if question.cluster is None else str(question.cluster),
        "paired_by": "" if question.pairs is None else str(question.pairs),
        "weights": "" if question.weights is None else str(question.weights),
        "offset": "" if question.offset is None else str(question.offset),
        "threshold": settings.threshold,
        "population": roles.population,
        "population_reference": json.dumps(roles.labels[roles.reference_or_usual]),
    }


def as_dataset(found: EstimateAnswer, call: Call, settings: EstimateSettings) -> xr.Dataset:
    cohort, question = call.cohort, call.question
    time, compared = time_attributes(cohort), find_any_covariate(cohort, question.compared)
    levels = json.loads(cohort.variables[found.outcome.variable].attrs.get("value_labels", "{}"))
    findings, groups, scale = found.findings, found.findings.groups, settings.scale
    joint, model = findings.joint, findings.model
    names = [contrast_name(each, found.roles, scale) for each in findings.contrasts]
    variables = {
        "statistic": joint.statistic if joint else np.nan,
        "df": float(joint.df) if joint else np.nan,
        "denominator_df": float(joint.denominator_df) if joint else np.nan,
        "pvalue": joint.pvalue if joint else np.nan,
        "n_subjects": ("group", groups.subjects),
        "n_observations": ("group", groups.readings),
        "n_subjects_left_out": ("group", groups.subjects_left_out + findings.n_incomplete),
        "n_subjects_incomplete": ("group", findings.n_incomplete),
        "n_observations_left_out": ("group", groups.readings_left_out),
        "n_observations_outside": ("group", findings.n_outside),
        "contrast_group": ("contrast", [_place(each.group) for each in findings.contrasts]),
        "contrast_compares": ("contrast", labels_array([c.compares for c in findings.contrasts])),
        **_rows(findings.rows, scale),
        **{f"visit_{name}": each for name, each in _means(findings.means, "visit", scale).items()},
        "visit_observed": (("group", "visit"), scale.to_outcome(findings.observed)),
        **_curves(findings, scale, time),
        **comparability_variables(found.comparability, found.roles, call),
        **_crude(found, scale),
        **_slopes(findings.slopes),
        **_subgroups(found, scale),
    }
    coords = {
        "group": labels_array(groups.labels),
        "contrast": labels_array(names),
        "visit": ("visit", np.asarray(findings.means.times, float), time),
    }
    attrs = {
        RESULT_STAMP: RESULT_VERSION,
        **question_attributes(question, settings, found.roles),
        "outcomes": json.dumps([found.outcome.name]),
        "outcome_label": found.outcome.label,
        "outcome_units": units_of(found.outcome),
        "outcome_event": levels.get("1", ""),
        "exposure_units": str(compared.attrs.get("units", "")),
        **({} if np.isnan(mean := findings.exposure_mean) else {"exposure_mean": float(mean)}),
        "reference": _place(findings.reference),
        "binary": int(findings.binary),
        "spread": float(findings.spread),
        "times_were_chosen": int(settings.at is not None),
        "has_domain": int(question.domain is not None),
        "model": json.dumps(asdict(model), default=lambda scalar: scalar.item()),
        "domain_start": float(model.compared[0]),
        "domain_stop": float(model.compared[1]),
        "total_subjects": findings.n_subjects,
        "total_observations": findings.n_readings,
        "n_clusters": findings.n_clusters,
        "n_subjects_changing": findings.n_changing,
        "n_subjects_unlabelled": found.n_unlabelled,
        "n_subjects_lacking": json.dumps(findings.lacking),
        "n_observations_incomplete": findings.n_incomplete_readings,
        "n_observations_beyond": findings.n_beyond,
        "n_subjects_unpaired": int(findings.n_unpaired),
        **({"subgroups": _about_subgroups(found.subgroups)} if found.subgroups else {}),
        "warnings": json.dumps([each.sentence for each in findings.cautions]),
    }
    return xr.Dataset(variables, coords, attrs)


def _place(group: int | None) -> int:
    """A place among the groups, or -1 for an exposure."""
    return -1 if group is None else int(group)


def _rows(rows: list[EstimateRow], scale: Scale, along: str = "row") -> dict[str, Any]:
    numbers = [row_numbers(row, scale) for row in rows]
    columns = {
        "contrast": np.array([row.contrast for row in rows]),
        "summary": labels_array([row.summary for row in rows]),
        "time": np.array([row.time for row in rows], float),
        **{name: np.array([each[name] for each in numbers]) for name in numbers[0]},
    }
    return {f"{along}_{name}": (along, column) for name, column in columns.items()}


def _slopes(slopes: GroupSlopes | None) -> dict[str, Any]:
    """They stay on the model's scale, where a factor for a day cannot be rounded to 1."""
    own = slopes._asdict().items() if slopes else ()
    return {f"group_{name}": ("group", each) for name, each in own}


def _subgroups(found: EstimateAnswer, scale: Scale) -> dict[str, Any]:
    if (by := found.subgroups) is None:
        return {}
    own = [
        [row for row in each.rows if each.contrasts[row.contrast].compares != "between"]
        for each in by.findings
    ]
    variables: dict[str, Any] = {
        "subgroup": ("subgroup", labels_array(by.labels)),
        "subgroup_subjects": ("subgroup", [each.n_subjects for each in by.findings]),
    }
    for along, first, lists in (("subrow", 0, own), ("interaction", 1, by.interaction)):
        variables |= _rows([row for rows in lists for row in rows], scale, along)
        places = np.repeat(first + np.arange(len(lists)), [*map(len, lists)])
        variables[f"{along}_subgroup"] = (along, places)
    return variables


def _about_subgroups(by: Subgroups) -> str:
    names = "name", "tested_at", "span", "is_constant", "lacks_some", "n_unlabelled"
    about = {name: getattr(by, name) for name in names}
    return json.dumps(about | {"test": by.test and asdict(by.test)})


def _crude(found: EstimateAnswer, scale: Scale) -> dict[str, Any]:
    """Each contrast's average and its interval's ends, with no covariates or weights."""
    if (crude := found.crude) is None:
        return {}
    averages = {crude.contrasts[r.contrast]: r for r in crude.rows if r.summary == "average"}
    numbers = np.full((len(found.findings.contrasts), 3), np.nan)
    for own, contrast in zip(numbers, found.findings.contrasts, strict=True):
        if row := averages.get(contrast):
            own[:] = scale.to_outcome(np.array([row.estimate, row.low, row.high]))
    pvalue = max(crude.joint.pvalue, SMALLEST_PVALUE) if crude.joint else np.nan
    return {
        "crude_log10_pvalue": np.log10(pvalue),
        "crude_estimate": (("contrast", "crude_number"), numbers),
    }


def _means(means: Means, along: str, scale: Scale) -> dict[str, Any]:
    dims = ("group", along)
    return {
        "mean": (dims, scale.to_mean(means.mean)),
        "mean_low": (dims, scale.to_mean(means.low)),
        "mean_high": (dims, scale.to_mean(means.high)),
        "subjects": (dims, means.subjects),
    }


def _curves(findings: EstimateFindings, scale: Scale, time: dict[str, str]) -> dict[str, Any]:
    """With only one time, each curve is a point. Contrasts between subjects have no curve."""
    if curves := findings.curves:
        means = curves.means
        lines = [curves.difference, curves.low, curves.high, curves.band_low, curves.band_high]
    else:
        means = findings.means
        averages = [row for row in findings.rows if row.summary == "average"]
        ends = ("estimate", "low", "high", "adjusted_low", "adjusted_high")
        lines = [np.array([[getattr(row, end)] for row in averages]) for end in ends]
    padded = np.full((len(lines), len(findings.contrasts), len(means.times)), np.nan)
    padded[:, : len(lines[0])] = scale.to_outcome(lines)
    names = ("estimate", "low", "high", "band_low", "band_high")
    return {
        "time": ("time", np.asarray(means.times, float), time),
        **_means(means, "time", scale),
        **{name: (("contrast", "time"), line) for name, line in zip(names, padded, strict=True)},
    }
