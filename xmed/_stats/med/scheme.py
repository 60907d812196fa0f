"""What a way of resampling provides, and the part of the work that both engines share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xmed._engines.draws import Draw, padded
from xmed._engines.forms import Weighting
from xmed._engines.subject_terms import TERMS, SubjectTerms, tiles


class Scheme(Weighting, Protocol):
    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        """Numbers for each subject and window, to be summed with each resample's multipliers."""


@dataclass(frozen=True)
class SubjectSums:
    resampled: np.ndarray  # [set of terms, term, window, resample]
    totals: np.ndarray  # [set of terms, term, window, 1]


def sum_subjects(records: np.ndarray, scheme: Scheme, draw: Draw) -> SubjectSums:
    resampled: list[np.ndarray] = []
    totals: list[np.ndarray] = []
    shape = len(scheme.plan.grid), len(TERMS)
    for tile, subjects in tiles(records, scheme.plan):
        bits = draw.bits(subjects)
        for index, terms in enumerate(scheme.subject_terms(tile, subjects)):
            if index == len(totals):
                resampled.append(np.zeros((*shape, padded(draw.resamples))))
                totals.append(np.zeros(shape))
            terms.accumulate(bits, scheme.unset, resampled[index], totals[index])
    return SubjectSums(
        np.array([each[..., : len(draw.resamples)].swapaxes(0, 1) for each in resampled]),
        np.array(totals).swapaxes(1, 2)[..., None],
    )


def add_subject_sums(first: SubjectSums, *rest: SubjectSums) -> SubjectSums:
    return SubjectSums(
        sum((part.resampled for part in rest), first.resampled),
        sum((part.totals for part in rest), first.totals),
    )
