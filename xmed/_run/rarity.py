"""An outcome that has one value, such as zero, in all but a few subjects: its carriers."""

from __future__ import annotations

import numpy as np

from xmed._jobs.runner import Runner
from xmed._readings.selection import Block, Selection

RARE_OUTCOME = "rare outcome"
# Follows "For 3 of 80 outcomes" in a screen.
WORDS = (
    "few subjects ever depart from one value, so p-values are rough and intervals may be much "
    "too short. Leave such outcomes out, or use the permutation test (--method permutation)."
)

_FEWEST_EXPECTED = 5  # carriers in the smallest group, as for a chi-squared test of counts


def rarity_caution(
    outcome: str, selection: Selection, one_each: np.ndarray, runner: Runner
) -> dict[str, str]:
    """`one_each` has one reading of each subject in a sample."""
    if one_each[0] != one_each[-1] and not (one_each[1:] == one_each[:-1]).any():
        return {}  # around a ring, a value that most have would have to lie next to itself
    usual = np.partition(one_each, len(one_each) // 2)[len(one_each) // 2]
    if 2 * np.count_nonzero(one_each == usual) <= len(one_each):
        return {}
    carriers = sum(runner.map("carriers", _count_carriers, selection.blocks, usual))
    sizes = selection.groups.subjects
    n = sizes.sum()
    if not 0 < 2 * carriers < n or carriers * sizes.min() >= _FEWEST_EXPECTED * n:
        return {}
    return {
        RARE_OUTCOME: f"{outcome!r} has one value throughout in all but {carriers:,} of {n:,} "
        "subjects, so the p-value is rough and the interval may be much too short. The "
        "permutation test, med_test (--method permutation), allows for that."
    }


def _count_carriers(block: Block, usual: float) -> int:
    counts = block.subjects.load()["count"]
    owners = np.repeat(np.arange(len(counts)), counts)
    is_usual = np.isclose(block.values.load(), usual, 1e-12, 0)  # it may come back from a logarithm
    return len(np.unique(owners[~is_usual]))
