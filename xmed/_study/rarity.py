"""An outcome that has one value, such as zero, in all but a few subjects: its carriers."""

from __future__ import annotations

import numpy as np

from xmed._core.runner import Runner
from xmed._study.selection import Block, Selection

RARE_OUTCOME = "rare outcome"
# Each follows "For 3 of 80 outcomes" in a screen.
WORDS = (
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


def _count_carriers(block: Block, usual: float) -> int:
    counts = block.subjects.load()["count"]
    owners = np.repeat(np.arange(len(counts)), counts)
    is_usual = np.isclose(block.values.load(), usual, 1e-12, 0)  # it may come back from a logarithm
    return len(np.unique(owners[~is_usual]))
