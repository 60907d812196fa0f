"""What an engine is asked for, and what it returns.

An entry is a reading in one window. A scheme gives each entry four weights p, q, f and g.
A resample multiplies p and q by a number for the entry's subject; f and g stay fixed. An engine
returns, for each window and resample, the form  sum_ab p_a q_b |z_a - z_b|  over all pairs of
entries, and its like for each of FORMS.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from xmed._med.engines.plan import Plan
from xmed._med.engines.windows import Windows

MOVING_FORMS = ("pp", "pq", "pf", "pg", "qf", "qg")
FIXED_FORMS = ("ff", "fg", "gg")
FORMS = MOVING_FORMS + FIXED_FORMS

# By name: [set of weights, window, resample], with one column for what no resample changes.
Forms = dict[str, np.ndarray]


class Weights(NamedTuple):
    p: np.ndarray
    q: np.ndarray
    f: np.ndarray
    g: np.ndarray


class Weighting(Protocol):
    """The part of a resampling scheme that an engine sees."""

    @property
    def plan(self) -> Plan: ...

    @property
    def n_sets(self) -> int: ...

    @property
    def unset(self) -> float:
        """The multiplier of a subject whose bit is not set; a set bit means 1."""

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]: ...


def add_by_name(
    first: dict[str, np.ndarray], *rest: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    return {name: sum((part[name] for part in rest), array) for name, array in first.items()}
