"""Shifting the groups into line, to see what differs beyond a shift.

On the centile scale a plain shift also bends the course and the shape. Once the shift is taken
out of the values, the groups are alike if it was all that set them apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._core.splitmix import random_words
from xmed._score.arithmetic.loops import SCORES
from xmed._score.arithmetic.scores import ScoreSums

_APART = 0.45  # a gap in mean centile past which it says little of the size of a shift


@dataclass(frozen=True)
class Shift:
    log: bool  # whether it is a shift of the logarithm
    amounts: np.ndarray  # [group, time term]
    cosines: np.ndarray  # [slot, time term]

    def removed(self, group: np.ndarray, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """All are [reading]."""
        offset = (self.amounts @ self.cosines.T)[group, slots]
        return values * np.exp(-offset.clip(-50, 50)) if self.log else values - offset


def dither(subject: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[reading]: noise from -1/2 to 1/2 that depends only on a subject's number and the time.

    Rounded values that are spread over their step can be shifted by a part of it.
    """
    key = random_words(np.zeros(1, np.uint64), (times + 0.0).view(np.uint64))
    return random_words(key, subject.astype(np.uint64)) / 2.0**64 - 0.5


def first_guess(
    values: np.ndarray, group: np.ndarray, period: np.ndarray, centiles: np.ndarray
) -> tuple[np.ndarray, float]:
    """[group]: shifts that would give the groups their mean `centiles`; and the values' spread.

    The others are [reading], in order of group and then of time, so that neighbours are alike.
    """
    gaps, ahead = np.abs(np.diff(values)), centiles - centiles[0]
    if not gaps.any():
        return np.zeros(len(ahead)), 1.0
    guess = np.sign(ahead) * np.quantile(gaps, (2 * np.abs(ahead)).clip(max=1))
    for apart in np.flatnonzero(np.abs(ahead) > _APART):
        shared = np.intersect1d(period[group == apart], period[group == 0])
        medians = [
            np.median(values[own & (group == apart)]) - np.median(values[own & (group == 0)])
            for own in period == shared[:, None]
        ]
        guess[apart] = np.median(medians) if medians else guess[apart]
    return guess, np.median(gaps[gaps > 0])


def fitted_scores(n_contrasts: int, n_terms: int) -> np.ndarray:
    """The positions of the scores that a shift with so many time terms is fitted to."""
    return (SCORES * np.arange(n_contrasts)[:, None] + np.arange(n_terms)).ravel()


def beyond(sums: ScoreSums, slopes: np.ndarray, fitted: np.ndarray) -> ScoreSums:
    """The scores and their covariance at the shift that makes the `fitted` ones zero.

    `slopes` is [score, amount]: how the scores move with the shift's amounts.
    """
    left = np.eye(len(slopes))
    left[:, fitted] -= slopes @ np.linalg.pinv(slopes[fitted], 1e-6)
    return sums._replace(scores=left @ sums.scores, covariance=left @ sums.covariance @ left.T)
