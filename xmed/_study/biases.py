"""Two ways in which a test of the readings taken can mislead, and what is said of them."""

from __future__ import annotations

import numpy as np

from xmed._study.adjustment import Adjustment
from xmed._study.arithmetic import baseline_balance, informative_visits
from xmed._study.baseline import BASELINE
from xmed._study.question import Question
from xmed._study.sample import SampledSubjects
from xmed._study.selection import Selection

INFORMATIVE_VISITS, BASELINES_DIFFER = "informative visits", "baselines differ"
FALSE_ALARMS = {
    INFORMATIVE_VISITS: informative_visits.FALSE_ALARMS,
    BASELINES_DIFFER: baseline_balance.FALSE_ALARMS,
}

# Each follows "For 3 of 80 outcomes" in a screen, and stands alone for one outcome.
WORDS = {
    INFORMATIVE_VISITS: "dropout or the time of the next visit depends on earlier values, and the "
    "groups differ in that. The test compares the readings that were taken, so this can create a "
    "difference or hide one. Use xmed estimate (xmed.estimate), whose model allows for it.",
    BASELINES_DIFFER: "the baseline differs between the groups, by more than is usual after "
    "randomisation. Adjusting for it compares subjects who started at the same value, and they "
    "drift back towards their own group's mean. So a difference need not mean that either group "
    "changed. To ask whether the gap changes over time, do not adjust for baseline, and read the "
    "course.",
}


def warning(kind: str) -> str:
    return WORDS[kind][0].upper() + WORDS[kind][1:]


def of_selection(
    question: Question, selection: Selection, sample: SampledSubjects
) -> dict[str, str]:
    """The warnings that the selection's sample calls for, by their kind."""

    def next_visits() -> informative_visits.NextVisits | None:
        subject = np.arange(len(sample.visits)).repeat(sample.visits)
        return informative_visits.NextVisits.of(sample.times, subject, sample.group[subject])

    following = question.once(("next visits", question.key_of(selection)), next_visits)
    adjustment = question.adjustment
    found = {
        INFORMATIVE_VISITS: following and following.differ_in_dependence(sample.values[None])[0],
        BASELINES_DIFFER: baselines_differ(
            adjustment, sample.covariates, sample.group, sample.cluster
        ),
    }
    return {kind: warning(kind) for kind, applies in found.items() if applies}


def visits_are_informative(
    times: np.ndarray,
    values: np.ndarray,
    subject: np.ndarray,
    group: np.ndarray,
    stop: float = np.inf,
) -> np.ndarray:
    """[outcome] of bool. `values` is [outcome, reading], and the others are [reading]."""
    following = informative_visits.NextVisits.of(times, subject, group, stop)
    if following is None:
        return np.zeros(len(values), bool)
    return following.differ_in_dependence(values)


def baselines_differ(
    adjustment: Adjustment, covariates: np.ndarray, group: np.ndarray, cluster: np.ndarray | None
) -> bool:
    """Whether a baseline is adjusted for, and differs. `covariates` is [covariate, subject]."""
    rows = [
        at
        for at, each in enumerate(adjustment.covariates)
        if each.name.casefold() == BASELINE and each.kind == "number"
    ]
    return bool(rows) and bool(
        baseline_balance.baseline_pvalues(covariates[rows], group, cluster).min()
        < baseline_balance.FALSE_ALARMS
    )
