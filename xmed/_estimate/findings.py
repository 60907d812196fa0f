"""What an estimate finds. On the log scale, every number here is in natural logarithms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xmed._study.adjustment import Adjustment
from xmed._study.groups import Groups
from xmed._study.outcomes import Outcome

Compares = Literal["subjects", "within", "between"]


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
    summary: Literal["average", "slope", "at"]  # a slope is for one unit of time
    time: float  # NaN unless "at"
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
    df: int
    denominator_df: float
    pvalue: float


@dataclass(frozen=True)
class Means:
    """Each group's mean, had it the covariates of all the subjects together."""

    times: np.ndarray
    mean: np.ndarray  # [group, time]
    low: np.ndarray
    high: np.ndarray
    subjects: np.ndarray  # [group, time]: seen at that visit; if irregular, followed until then


@dataclass(frozen=True)
class Curves:
    means: Means  # at the visits, or on a grid
    difference: np.ndarray  # [contrast, time], for all but the contrasts "between"
    low: np.ndarray
    high: np.ndarray
    band_low: np.ndarray  # holds for all times at once
    band_high: np.ndarray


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
    rows: list[
        EstimateRow
    ]  # by contrast: its average, its slope, its times. One time has only an average.
    joint: JointTest | None  # None if there are too few subjects or clusters for it
    means: Means  # at the times of the rows
    curves: Curves | None  # None unless asked for, or with only one time
    model: Fitted
    n_subjects: int
    n_readings: int
    n_clusters: int  # 0 if subjects are independent
    n_changing: int  # subjects whose group or exposure changes
    lacking: dict[str, int]  # subjects left out for want of each covariate
    n_incomplete: np.ndarray  # [group]: subjects who lack any
    n_incomplete_readings: int  # left out for want of something that changes within subjects
    n_outside: np.ndarray  # [group]: readings outside the domain, or up to time zero
    n_beyond: int  # readings left out because they are outside the groups' common follow-up
    cautions: dict[str, str]  # warnings, by their kind


@dataclass(frozen=True)
class EstimateAnswer:
    outcome: Outcome
    adjustment: Adjustment  # with the covariates that change, and without the exposure
    n_unlabelled: int
    findings: EstimateFindings
