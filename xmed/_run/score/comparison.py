"""One comparison of groups, from its selected readings to its p-values and effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._jobs.blas import single_threaded_blas
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import Scratch
from xmed._readings.adjustment import Adjustment
from xmed._readings.groups import Groups
from xmed._readings.selection import Selection
from xmed._run import biases
from xmed._run.sample import draw_sample
from xmed._run.score import cautions
from xmed._run.score.design import Design
from xmed._run.score.passes import score_outcome
from xmed._stats.score.descriptives import QUANTILE_CUTS, CurveTimes, Descriptives
from xmed._stats.score.effects import estimate_effects
from xmed._stats.score.parts import PValues, pvalues_of
from xmed._stats.score.ranks import value_cuts


@dataclass(frozen=True)
class Comparison:
    groups: Groups
    lacking: dict[str, int]
    n_incomplete: np.ndarray
    n_outside: np.ndarray
    n_periods: int
    n_terms: int
    n_clusters: int  # 0 if subjects are independent
    pvalues: PValues
    effects: np.ndarray | None  # for two groups; see `estimate_effects`
    descriptives: Descriptives | None
    cautions: dict[str, str]  # warnings, by their kind


def compare(
    selection: Selection,
    outcome: str,
    adjustment: Adjustment,
    runner: Runner,
    scratch: Scratch,
    describe: bool = False,
    times: np.ndarray | None = None,
) -> Comparison:
    """With `describe` or `times`, the effect is also followed over time."""
    cautions.require_readings(selection, outcome, adjustment)
    with single_threaded_blas():
        sample = draw_sample(selection, adjustment, runner)
        design = Design.of(selection, sample, adjustment, runner, scratch)
        curve = None
        if describe or times is not None:
            curve = CurveTimes.of(design.periods.cuts, design.slot_mass, times)
        cuts = value_cuts(sample.values, QUANTILE_CUTS) if describe else None
        values = [block.values for block in selection.blocks]
        sums, skew, described = score_outcome(design, values, sample, runner, scratch, curve, cuts)

        selected = [array for block in selection.blocks for array in block.arrays]
        scratch.discard(selected + [block.slots for block in design.blocks])
        terms = design.model.terms
        return Comparison(
            selection.groups,
            selection.lacking,
            selection.n_incomplete,
            selection.n_outside,
            len(design.periods),
            terms.size,
            sums.n_clusters if design.clusters else 0,
            pvalues_of(sums, skew, design.information),
            estimate_effects(sums, skew) if len(selection.groups) == 2 else None,
            Descriptives.of(described, terms, curve, cuts) if described else None,
            design.cautions
            | cautions.check_counts(sums, selection, adjustment)
            | biases.of_sample(sample, adjustment),
        )
