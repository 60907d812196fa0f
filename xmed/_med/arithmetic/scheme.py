"""What a way of resampling provides, and the part of the work that both engines share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xmed._core.buffers import aligned_zeros
from xmed._med.engines.draws import Draw
from xmed._med.engines.forms import Weighting, add_by_name
from xmed._med.engines.patterns import labels_of
from xmed._med.engines.subject_terms import N_TERMS, SubjectTerms, tiles


class Scheme(Weighting, Protocol):
    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        """Numbers for each subject and window, to be summed with each resample's multipliers."""


# By name: [window, resample], with one column for what no resample changes.
Terms = dict[str, np.ndarray]


@dataclass(frozen=True)
class SubjectSums:
    """One set of subject terms, summed over the subjects."""

    resampled: Terms  # with each resample's multipliers
    totals: Terms  # without


def sum_subjects(records: np.ndarray, scheme: Scheme, draw: Draw) -> list[SubjectSums]:
    sets: list[tuple[np.dtype, np.ndarray, np.ndarray]] = []
    n_windows = len(scheme.plan.grid)
    for tile, subjects in tiles(records, scheme.plan):
        labels = labels_of(draw.bits(subjects))
        for index, own in enumerate(scheme.subject_terms(tile, subjects)):
            if index == len(sets):
                kind = own.terms.dtype
                resampled = aligned_zeros((n_windows, len(draw.resamples), N_TERMS))
                sets.append((kind, resampled, np.zeros((n_windows, 1, N_TERMS))))
            own.accumulate(labels, *sets[index][1:])
    if scheme.unset:
        for _, sums, totals in sets:
            sums += scheme.unset * (totals - sums)
    return [
        SubjectSums(_by_name(kind, sums), _by_name(kind, totals)) for kind, sums, totals in sets
    ]


def _by_name(kind: np.dtype, sums: np.ndarray) -> Terms:
    return dict(zip(kind.names or (), np.moveaxis(sums, 2, 0).copy(), strict=True))


def add_subject_sums(*parts: list[SubjectSums]) -> list[SubjectSums]:
    return [
        SubjectSums(
            add_by_name(*(part.resampled for part in same_set)),
            add_by_name(*(part.totals for part in same_set)),
        )
        for same_set in zip(*parts, strict=True)
    ]
