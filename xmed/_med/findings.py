"""What a test found, before it is put into a Dataset."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from xmed._core.errors import NotTestableError
from xmed._med.approach import Approach
from xmed._med.arithmetic.coverage import Coverage
from xmed._med.arithmetic.noise import Noise
from xmed._med.arithmetic.null_curves import NullCurves
from xmed._med.arithmetic.outliers import Outliers
from xmed._med.engines.plan import Plan
from xmed._med.settings import MedSettings
from xmed._study.blocks import Readings
from xmed._study.outcomes import Outcome
from xmed._study.subjects import Subjects


@dataclass(frozen=True)
class PairFindings:
    first: int
    second: int
    statistic: float = np.nan
    effect_size: float = np.nan
    pvalue: float = np.nan
    domain_start: float = np.nan
    domain_stop: float = np.nan
    reason: str = ""  # for which it could not be compared


@dataclass(frozen=True)
class MedFindings:
    outcomes: Sequence[Outcome]
    subjects: Subjects
    readings: Readings
    settings: MedSettings
    approach: Approach
    null: NullCurves
    pairs: list[PairFindings]
    coverage: Coverage | None = None  # None for whole curves, which have no windows
    quantiles: np.ndarray | None = None
    noise: list[Noise] | None = None
    outliers: list[Outliers] = field(default_factory=list)
    carriers: int = 0  # if the outcome is rare


def compare_pairs(
    n_groups: int, compare: Callable[[list[int], str], tuple[NullCurves, Plan]]
) -> list[PairFindings]:
    """`compare(the two groups, their part of a checkpoint)` for each pair of three or more."""
    found = []
    for first, second in combinations(range(n_groups if n_groups > 2 else 0), 2):
        try:
            null, plan = compare([first, second], f"pair{first}v{second}")
        except NotTestableError as error:
            found.append(PairFindings(first, second, reason=str(error)))
        else:
            answers = float(null.statistics[0]), null.effect_size, null.pvalue()[0]
            found.append(PairFindings(first, second, *answers, plan.grid[0], plan.grid[-1]))
    return found
