"""What a screen's job gives for each outcome, in plain types that a checkpoint can keep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmed._study.cautions import Caution


class Tested(NamedTuple):
    cells: dict[str, Any]  # numbers, text and lists of them
    cautions: Sequence[Caution]
    unfinished: Any = None  # what the method needs to go on with it


@dataclass(frozen=True)
class ScreenRow:
    """One outcome's counts, with what the method found or else why it could not be tested."""

    subjects: np.ndarray  # [group]
    n_observations: int
    n_incomplete: int = 0
    found: Tested | None = None
    reason: str = ""
    n_unpaired: int = 0

    @property
    def is_finished(self) -> bool:
        return self.found is None or self.found.unfinished is None

    @property
    def cautions(self) -> Sequence[Caution] | None:
        return None if self.found is None else self.found.cautions
