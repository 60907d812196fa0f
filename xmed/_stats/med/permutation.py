"""The G curves of one group (X) against the rest (Y), under relabellings.

Only X is summed for each labelling. Y's sums are the pooled sums less X's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._engines.forms import Forms, Weights
from xmed._engines.plan import Plan
from xmed._engines.subject_terms import SubjectTerms
from xmed._engines.windows import Windows
from xmed._stats.med.estimator import Curves, Side
from xmed._stats.med.scheme import SubjectSums


@dataclass(frozen=True)
class Permutation:
    plan: Plan
    group: int
    unset: float = 0.0

    @property
    def _widths(self) -> list[np.ndarray]:
        """X's bandwidth, and Y's if it differs, each for everyone since anyone may take it."""
        bandwidths = self.plan.bandwidths
        distinct = dict.fromkeys((bandwidths[self.group], bandwidths[self.group - 1]))
        return [np.full(len(bandwidths), width) for width in distinct]

    @property
    def n_sets(self) -> int:
        return 1 if len(self._widths) == 1 else 5

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]:
        x, *others = (Windows.of(records, self.plan, widths) for widths in self._widths)
        y = others[0] if others else x
        moving = [(x.k, x.ku)]
        if others:
            moving += [(y.k, y.ku), (x.k, y.k), (x.ku, y.k), (x.k, y.ku)]
        return x, [Weights(p, q, y.k, y.ku) for p, q in moving]

    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        return [SubjectTerms.of(records, self.plan, widths) for widths in self._widths]

    def fit(self, forms: Forms, sums: SubjectSums) -> tuple[Curves, Side, Side]:
        pp, pq, pf, pg, qf = (forms[name] for name in ("pp", "pq", "pf", "pg", "qf"))
        # The forms of X with itself, where the second reading has Y's bandwidth.
        at_y, mixed = (0, (pp[0], pq[0], pq[0])) if self.n_sets == 1 else (1, tuple(pq[2:]))
        x = Side.fit(sums.resampled[0], pp[0], pq[0], sums.resampled[0])
        y = Side.fit(
            sums.totals[-1] - sums.resampled[-1],
            forms["ff"][0] - 2 * pf[at_y] + pp[at_y],
            forms["fg"][0] - pg[at_y] - qf[at_y] + pq[at_y],
            sums.totals[-1],
        )
        return Curves.fit(x, y, pf[0] - mixed[0], qf[0] - mixed[1], pg[0] - mixed[2]), x, y
