"""What is done to an outcome's values before they are ranked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._score.arithmetic.ranks import Support
from xmed._score.arithmetic.shifts import Shift, dither
from xmed._score.arithmetic.trend import LARGEST, Trend


class RankedReadings(NamedTuple):
    """Each is [reading]."""

    times: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    subject: np.ndarray  # its place among the cohort's sorted ids
    group: np.ndarray


@dataclass(frozen=True)
class Ranking:
    period: np.ndarray  # [slot]
    support: Support
    trend: Trend | None = None
    shift: Shift | None = None

    def values(self, readings: RankedReadings) -> np.ndarray:
        if self.shift:
            return self.shift.removed(readings.group, readings.slots, self.spread_out(readings))
        return self._detrended(readings)

    def spread_out(self, readings: RankedReadings) -> np.ndarray:
        """Less the trend, and with rounded values spread over their step."""
        values, step = self._detrended(readings).clip(-LARGEST, LARGEST), self.support.step
        return values + step * dither(readings.subject, readings.times) if step else values

    def _detrended(self, readings: RankedReadings) -> np.ndarray:
        if self.trend is None:
            return readings.values
        return self.trend.removed(readings.times, self.period[readings.slots], readings.values)
