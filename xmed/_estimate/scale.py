"""The scale on which the model is linear, and the way back to the outcome's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Scale:
    name: str  # as `scale=` has it
    transform: Callable[[Any], Any]  # of a value or a baseline, onto the model's scale
    inverse: Callable[[Any], Any]  # of a fitted mean, or of a difference between two
    gives_ratios: bool
    mean: str  # what a fitted mean is, back on the outcome's scale
    measure: str  # and what a difference is

    def to_model(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # the survey refuses what is not finite
            return self.transform(values)

    def to_outcome(self, numbers: Any) -> Any:
        with np.errstate(over="ignore"):  # a slope for a day, from readings within minutes
            return self.inverse(np.asarray(numbers, float))


LINEAR = Scale("linear", np.asarray, np.asarray, False, "mean", "difference")
LOG = Scale("log", np.log, np.exp, True, "geometric mean", "ratio")
SCALES = {each.name: each for each in (LINEAR, LOG)}
