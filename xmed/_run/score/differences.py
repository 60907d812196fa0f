"""What may be claimed: a level, and a course or a shape that no shift explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._choices import PARTS
from xmed._compiled.sorting import sort
from xmed._run.score.passes import OutcomePasses, Scored
from xmed._stats.multiplicity import LEVEL
from xmed._stats.score import shifts
from xmed._stats.score.effects import CENTILE
from xmed._stats.score.loops import SCORES
from xmed._stats.score.parts import PValues, pvalues_of
from xmed._stats.score.propensity import n_contrasts
from xmed._stats.score.shifts import Shift

_DRIFT_TERMS = 4  # the time terms of a shift that changes
_MOST_STEPS = 4


def differs_in(outcome: OutcomePasses, scored: Scored, pvalues: PValues) -> tuple[str, ...]:
    """The parts that are significant, less a course or a shape that a shift accounts for."""
    clear = _at_most(pvalues.adjusted, LEVEL)
    doubted = clear - {"level"}
    if doubted and outcome.support.n_values > 2:
        scales = (False, True) if outcome.sample.values.min() >= 0 else (False,)
        alignments = [_Alignment.of(outcome, scored, log) for log in scales]
        for alignment in alignments:
            doubted = alignment.unexplained(doubted, 1)
        if doubted == {"course", "shape"}:  # the shape must be more than that changing gap
            for alignment in alignments:
                doubted = {"course"} | alignment.unexplained(doubted - {"course"}, _DRIFT_TERMS)
    return tuple(part for part in PARTS if part in doubted | (clear & {"level"}))


def _at_most(log_pvalues: np.ndarray, level: float) -> set[str]:
    return {part for part, own in zip(PARTS, log_pvalues, strict=True) if own <= np.log(level)}


@dataclass(frozen=True)
class _Alignment:
    """The search, on one scale, for the shift that brings the groups into line."""

    outcome: OutcomePasses
    log: bool
    guess: np.ndarray  # [group]
    nudge: float  # a change of about three standard errors in a shift

    @classmethod
    def of(cls, outcome: OutcomePasses, scored: Scored, log: bool) -> _Alignment:
        sample, design = outcome.sample, outcome.design
        readings = outcome.sampled_readings
        order = np.arange(len(sample.values))
        for key in (sample.values, readings.subject, sample.times, readings.group):  # as lexsort
            order = order[sort(key[order])[1]]
        values = outcome.full_ranking.spread_out(readings)[order]
        gaps = np.abs(np.diff(np.log(values[values > 0]) if log else values))
        if not gaps.any():
            return cls(outcome, log, np.zeros(len(design.sizes)), 1.0)
        # Each group against the rest, and from that against everyone.
        ahead = CENTILE * scored.sums.scores[::SCORES] / scored.information
        centiles = np.append(ahead, -ahead)[: len(design.sizes)]
        centiles *= 1 - design.sizes / design.sizes.sum()
        nudge = np.median(gaps[gaps > 0]) * min(3 / np.sqrt(scored.information.min()), 0.25)
        return cls(outcome, log, shifts.first_guess(gaps, centiles), nudge)

    def unexplained(self, parts: set[str], n_terms: int) -> set[str]:
        """Those of `parts` that stay significant. The shift is found by Newton's method."""
        design = self.outcome.design
        cosines = design.model.time.cosines[:, :n_terms]
        cosines = cosines[:, cosines.any(axis=0)]
        fitted = shifts.fitted_scores(n_contrasts(len(design.sizes)), cosines.shape[1])
        amounts = np.zeros((len(self.guess), cosines.shape[1]))
        amounts[:, 0] = self.guess
        nudges = self.nudge * np.eye(amounts.size).reshape(-1, *amounts.shape)[cosines.shape[1] :]

        def aligned(amounts: np.ndarray) -> Scored:
            return self.outcome.shifted(Shift(self.log, amounts, cosines))

        def significant(scored: Scored) -> set[str]:
            raw = pvalues_of(scored.sums, scored.skew, scored.information).raw
            return parts & _at_most(raw, LEVEL / 2)  # half each for the course and the shape

        if not parts:
            return parts
        for _ in range(_MOST_STEPS):
            at = aligned(amounts)
            if not significant(at):
                return set()
            moved = [aligned(amounts + nudge).sums.scores - at.sums.scores for nudge in nudges]
            slopes = np.column_stack(moved)
            step = np.linalg.lstsq(slopes[fitted], at.sums.scores[fitted], 1e-6)[0]
            if np.abs(step).max() <= 1:
                break
            amounts = amounts - np.tensordot(step, nudges, 1)
        return significant(at._replace(sums=shifts.beyond(at.sums, slopes, fitted)))
