"""Shifting the groups into line, to see what differs beyond a shift.

On the centile scale a plain shift also bends the course and the shape. Once the shift is taken
out of the values, the groups are alike if it was all that set them apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._compiled.splitmix import random_words
from xmed._stats.score.loops import SCORES
from xmed._stats.score.scores import ScoreSums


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


def first_guess(gaps: np.ndarray, centiles: np.ndarray) -> np.ndarray:
    """[group]: the shifts that would put the groups' mean `centiles` so far from the first's.

    `gaps` are the sizes of differences between like readings of one group.
    """
    ahead = centiles - centiles[0]
    return np.sign(ahead) * np.quantile(gaps, (2 * np.abs(ahead)).clip(max=0.999))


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
