"""The scale on which the model is linear, and the way back to the outcome's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._estimate.arithmetic.links import LOGARITHM, LOGIT, Link


@dataclass(frozen=True)
class Scale:
    name: str  # as `scale=` has it
    mean: str  # what a fitted mean is, back on the outcome's scale
    measure: str  # and what a difference is
    transform: Callable[[Any], Any] = np.asarray  # of a value, onto the model's scale
    of_baseline: Callable[[Any], Any] = np.asarray
    link: Link | None = None  # of the mean, if it is not the values that are transformed
    of_means: Link | None = None  # on which their intervals are taken, to stay in range

    @property
    def gives_ratios(self) -> bool:
        return self.name != "linear"

    @property
    def standardised(self) -> str:
        """What a screen's `effect` is."""
        if self.link:
            return f"logarithm of the {self.measure}"
        return f"difference in standard deviations{' of the logarithms' * self.gives_ratios}"

    def measure_of(self, is_binary: bool) -> str:
        return "risk difference" if is_binary and not self.gives_ratios else self.measure

    def to_outcome(self, numbers: Any) -> Any:
        """Of a difference, or of a value."""
        with np.errstate(over="ignore"):  # a slope for a day, from readings within minutes
            return (np.exp if self.gives_ratios else np.asarray)(np.asarray(numbers, float))

    def to_mean(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.of_means.inverse(numbers) if self.of_means else self.to_outcome(numbers)


def _log_of_count(count: np.ndarray) -> np.ndarray:
    return np.log(count + 0.5)


LINEAR = Scale("linear", "mean", "difference")
LOG = Scale("log", "geometric mean", "ratio", np.log, np.log)
ODDS = Scale("odds", "risk", "odds ratio", link=LOGIT, of_means=LOGIT)
RISK = Scale("risk", "risk", "risk ratio", link=LOGARITHM, of_means=LOGIT)
RATE = Scale("rate", "rate", "rate ratio", np.asarray, _log_of_count, LOGARITHM, LOGARITHM)
SCALES = {each.name: each for each in (LINEAR, LOG, ODDS, RISK, RATE)}
