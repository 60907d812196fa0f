"""Where and how the curves are estimated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import get_args

import numpy as np

from xmed._core.choices import Kernel
from xmed._study.arithmetic.scheduled_visits import trapezoid_weights

KERNELS: tuple[str, ...] = get_args(Kernel)


@dataclass(frozen=True)
class Plan:
    grid: np.ndarray
    bandwidths: np.ndarray  # one for each group
    kernel: str
    domain_rule: str = "given"
    bandwidth_rule: str = "given"
    emphasis: np.ndarray | None = None  # on each grid time; None weighs all times alike

    @property
    def weights(self) -> np.ndarray:
        """Of the grid times in the statistic. They add up to one."""
        weights = trapezoid_weights(self.grid)
        if self.emphasis is None:
            return weights
        return weights * self.emphasis / (weights @ self.emphasis)
