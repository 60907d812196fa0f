"""The G curves of one group (X) against the rest (Y), under relabellings.

Only X is summed for each labelling. Y's sums are the pooled sums less X's. In the engine's terms,
p and q are k and k u over X, and f and g are the same over everyone, at Y's bandwidth.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._med.arithmetic.estimator import GCurves, Side
from xmed._med.arithmetic.scheme import SubjectSums
from xmed._med.engines.forms import Forms, Weights
from xmed._med.engines.plan import Plan
from xmed._med.engines.subject_terms import SubjectTerms
from xmed._med.engines.windows import Windows


class _Sets(NamedTuple):
    """Which set of weights has p and q as below, where x and y name the bandwidth."""

    at_x: int  # k_x, k_x u_x
    at_y: int  # k_y, k_y u_y
    mixed00: int  # k_x, k_y
    mixed10: int  # k_x u_x, k_y
    mixed01: int  # k_x, k_y u_y


_SETS = _Sets(*range(5))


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
        return 1 if len(self._widths) == 1 else len(_SETS)

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]:
        x, *others = (Windows.of(records, self.plan, widths) for widths in self._widths)
        y = others[0] if others else x
        moving = [(x.k, x.ku)]
        if others:
            moving += [(y.k, y.ku), (x.k, y.k), (x.ku, y.k), (x.k, y.ku)]
        return x, [Weights(p, q, y.k, y.ku) for p, q in moving]

    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        return [SubjectTerms.of(records, self.plan, widths) for widths in self._widths]

    def fit(self, forms: Forms, sums: list[SubjectSums]) -> tuple[GCurves, Side, Side]:
        unequal = self.n_sets > 1
        at_x, at_y = (
            {name: form[index] for name, form in forms.items()}
            for index in (_SETS.at_x, _SETS.at_y if unequal else _SETS.at_x)
        )
        terms_x, pooled = sums[0].resampled, sums[-1].totals
        terms_y = {name: total - sums[-1].resampled[name] for name, total in pooled.items()}
        x = Side.fit(terms_x, r00=at_x["pp"], r10=at_x["pq"], taken_from=terms_x)
        y = Side.fit(
            terms_y,
            r00=at_y["ff"] - 2 * at_y["pf"] + at_y["pp"],
            r10=at_y["fg"] - at_y["pg"] - at_y["qf"] + at_y["pq"],
            taken_from=pooled,
        )
        # X with Y is X with everyone, less X with itself at Y's bandwidth.
        own00, own10, own01 = at_x["pp"], at_x["pq"], at_x["pq"]
        if unequal:
            pq = forms["pq"]
            own00, own10, own01 = pq[_SETS.mixed00], pq[_SETS.mixed10], pq[_SETS.mixed01]
        r00, r10, r01 = at_x["pf"] - own00, at_x["qf"] - own10, at_x["pg"] - own01
        return GCurves.fit(x, y, r00, r10, r01), x, y
