"""What may be claimed: a level, and a course or a shape that no shift explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._core.choices import PARTS
from xmed._core.sorting import sort
from xmed._score.arithmetic import shifts
from xmed._score.arithmetic.effects import CENTILE
from xmed._score.arithmetic.loops import SCORES
from xmed._score.arithmetic.parts import PValues, pvalues_of
from xmed._score.arithmetic.shifts import Shift
from xmed._score.passes import OutcomePasses, Scored
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.arithmetic.propensity import n_contrasts

_DRIFT_TERMS = 4  # the time terms of a shift that changes
_MOST_STEPS = 4
_LARGEST_NUDGE = 0.08  # of the values' spread; the scores bend over more
_NEAR = 2.0  # standard errors from zero, within which the scores are taken to move in a line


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
    nudge: float  # a small change in a shift: up to about three standard errors

    @classmethod
    def of(cls, outcome: OutcomePasses, scored: Scored, log: bool) -> _Alignment:
        sample, design = outcome.sample, outcome.design
        readings = outcome.sampled_readings
        order = np.arange(len(sample.values))
        for key in (sample.values, readings.subject, sample.times, readings.group):  # as lexsort
            order = order[sort(key[order])[1]]
        values = outcome.full_ranking.spread_out(readings)
        kept = order[values[order] > 0] if log else order
        values = np.log(values[kept]) if log else values[kept]
        # Each group against the rest, and from that against everyone.
        ahead = CENTILE * scored.sums.scores[::SCORES] / scored.information
        centiles = np.append(ahead, -ahead)[: len(design.sizes)]
        centiles *= 1 - design.sizes / design.sizes.sum()
        period = outcome.full_ranking.period[readings.slots[kept]]
        guess, spread = shifts.first_guess(values, readings.group[kept], period, centiles)
        return cls(
            outcome, log, guess, spread * min(3 / np.sqrt(scored.information.min()), _LARGEST_NUDGE)
        )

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

        def significant(scored: Scored, level: float = LEVEL / 2) -> set[str]:
            """By default with half the level each for the course and the shape."""
            return _at_most(pvalues_of(scored.sums, scored.skew, scored.information).raw, level)

        if not parts:
            return parts
        step = np.zeros(len(nudges))
        for _ in range(_MOST_STEPS):
            amounts = amounts - np.tensordot(step, nudges, 1)
            at = aligned(amounts)
            if not parts & significant(at):
                return set()
            scores, errors = at.sums.scores, np.sqrt(at.sums.covariance.diagonal()).clip(1e-6)
            moved = [aligned(amounts + nudge).sums.scores - scores for nudge in nudges]
            slopes = np.column_stack(moved)
            if np.abs(scores / errors)[fitted].max() <= _NEAR:
                break
            step = np.linalg.lstsq(slopes[fitted], scores[fitted], 1e-6)[0]
        parts = parts & significant(at._replace(sums=shifts.beyond(at.sums, slopes, fitted)))
        if not parts:
            return parts
        # Where the values have a sharp edge, the shape tells the shift better than the level does.
        step = np.linalg.lstsq(slopes / errors[:, None], scores / errors, 1e-6)[0]
        closest = aligned(amounts - np.tensordot(step, nudges, 1))
        misfits = significant(closest, LEVEL / 10) - parts
        return parts if misfits else parts & significant(closest)
