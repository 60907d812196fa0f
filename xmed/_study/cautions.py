"""The cautions that any method may give."""

from __future__ import annotations

import numpy as np

from xmed._core.jobs import Runner
from xmed._study.arithmetic.biases import (
    BASELINE_FALSE_ALARMS,
    VISITS_FALSE_ALARMS,
    NextVisits,
    baseline_pvalues,
)
from xmed._study.roles import BASELINE, Adjustment
from xmed._study.sample import SampledSubjects
from xmed._study.selection import Selection, StoredBlock
from xmed._study.study import Study

INFORMATIVE_VISITS, BASELINES_DIFFER = "informative visits", "baselines differ"
FALSE_ALARMS = {
    INFORMATIVE_VISITS: VISITS_FALSE_ALARMS,
    BASELINES_DIFFER: BASELINE_FALSE_ALARMS,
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


def of_selection(question: Study, selection: Selection, sample: SampledSubjects) -> dict[str, str]:
    """The warnings that the selection's sample calls for, by their kind."""

    def next_visits() -> NextVisits | None:
        subject = np.arange(len(sample.visits)).repeat(sample.visits)
        return NextVisits.of(sample.times, subject, sample.group[subject])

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
    following = NextVisits.of(times, subject, group, stop)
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
        baseline_pvalues(covariates[rows], group, cluster).min() < BASELINE_FALSE_ALARMS
    )


# --- An outcome that has one value, such as zero, in all but a few subjects: its carriers.

RARE_OUTCOME = "rare outcome"
# Each follows "For 3 of 80 outcomes" in a screen.
RARE_WORDS = (
    "few subjects ever depart from one value, so p-values are rough and intervals may be much "
    "too short. Leave such outcomes out, or if the groups were followed alike, use the "
    "permutation test (--method permutation)."
)
_RESAMPLED = (
    "also turns on when the others were seen, and can be much too small unless the groups were "
    "followed alike. Compare the groups' counts of those who depart from it, as by Fisher's "
    "exact test."
)
WORDS_IF_RESAMPLED = f"few subjects ever depart from one value. The p-value then {_RESAMPLED}"

_FEWEST_EXPECTED = 5  # carriers in the smallest group, as for a chi-squared test of counts


def few_carriers(selection: Selection, one_each: np.ndarray, runner: Runner) -> int:
    """Their number if it is too small, else 0. `one_each` is a reading of each sampled subject."""
    if one_each[0] != one_each[-1] and not (one_each[1:] == one_each[:-1]).any():
        return 0  # around a ring, a value that most have would have to lie next to itself
    usual = np.partition(one_each, len(one_each) // 2)[len(one_each) // 2]
    if 2 * np.count_nonzero(one_each == usual) <= len(one_each):
        return 0
    carriers = sum(runner.map("carriers", _count_carriers, selection.blocks, usual))
    sizes = selection.groups.subjects
    n = sizes.sum()
    return carriers if 2 * carriers < n and carriers * sizes.min() < _FEWEST_EXPECTED * n else 0


def rarity_caution(
    outcome: str, selection: Selection, one_each: np.ndarray, runner: Runner
) -> dict[str, str]:
    """Of the methods whose p-values come from a formula."""
    if not (carriers := few_carriers(selection, one_each, runner)):
        return {}
    return {
        RARE_OUTCOME: f"{_all_but(outcome, carriers, selection.groups.subjects.sum())}, so the "
        "p-value is rough and the interval may be much too short. If the groups were followed "
        "alike, the permutation test, med_test (--method permutation), allows for that."
    }


def warning_if_resampled(outcome: str, carriers: int, n_subjects: int) -> str:
    return f"{_all_but(outcome, carriers, n_subjects)}. The p-value then {_RESAMPLED}"


def _all_but(outcome: str, carriers: int, n_subjects: int) -> str:
    return (
        f"{outcome!r} has one value throughout in all but {carriers:,} of {n_subjects:,} subjects"
    )


def _count_carriers(block: StoredBlock, usual: float) -> int:
    counts = block.subjects.load()["count"]
    owners = np.repeat(np.arange(len(counts)), counts)
    is_usual = np.isclose(block.values.load(), usual, 1e-12, 0)  # it may come back from a logarithm
    return len(np.unique(owners[~is_usual]))
