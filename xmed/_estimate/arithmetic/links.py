"""A mean that is not linear in the coefficients, as generalised estimating equations have it.

    mean = inverse(X b) x time at risk        variance = dispersion x v(mean)

The logit has v = mean (1 - mean), and the logarithm v = mean. Near given coefficients this is a
linear model of the *working response*  X b + (y - mean) / v,  with rows times the root of v.
Each step is least squares on whitened rows, and the last gives the sandwich (Liang & Zeger).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

FURTHEST = 20.0  # from the usual predictor, where cells with no events are held


@dataclass(frozen=True)
class Link:
    is_logit: bool

    def __call__(self, mean: np.ndarray | float) -> np.ndarray:
        return np.log(mean / (1 - mean) if self.is_logit else mean)

    def inverse(self, predictor: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-predictor)) if self.is_logit else np.exp(predictor)

    def slope(self, predictor: np.ndarray) -> np.ndarray:
        """Of the inverse, which for these links is also the variance function."""
        return 1 / (2 + 2 * np.cosh(predictor)) if self.is_logit else np.exp(predictor)


LOGIT, LOGARITHM = Link(True), Link(False)


class Linearised(NamedTuple):
    link: Link
    usual: float  # the predictor of the mean of all the readings
    coefficients: np.ndarray

    def working(
        self, design: np.ndarray, values: np.ndarray, at_risk: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The working response, and what multiplies each row."""
        predictor = design @ self.coefficients
        held = predictor.clip(self.usual - FURTHEST, self.usual + FURTHEST)
        variance = self.link.slope(held) * at_risk
        return held + (values - self.link.inverse(held) * at_risk) / variance, np.sqrt(variance)
