"""Covariates as terms of the model: linear, or as flexible as the score test's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from xmed._estimate.arithmetic.reml import independent_columns
from xmed._study.arithmetic.terms import Coding, LevelCoding, NumberCoding, Terms

MOST_LEVELS = 200
_FEW_LEVELS = 6
_MOST_IN_TIME = 3  # polynomials; the propensity takes up what else could confound over time


def level_coding(sizes: np.ndarray) -> LevelCoding:
    """A term for every level but the commonest, as in a planned analysis, if they are not many."""
    if np.count_nonzero(sizes) > MOST_LEVELS:
        return LevelCoding.of(sizes)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    term = np.full(len(sizes), -1)
    term[order] = np.arange(len(order)) - 1
    return LevelCoding(term, len(order) - 1, np.zeros(len(sizes), bool))


@dataclass(frozen=True)
class CovariateTerms:
    """Of the covariates of subjects, or of those that change from reading to reading."""

    codings: list[Coding]
    flexible: Terms | None = None

    def made_flexible(
        self, sample: np.ndarray, group: np.ndarray, cluster: np.ndarray | None, sizes: np.ndarray
    ) -> CovariateTerms:
        if not any(coding.size for coding in self.codings):
            return self
        return replace(self, flexible=Terms.of(self.codings, sample.T, group, cluster, sizes))

    @property
    def size(self) -> int:
        return self.flexible.size if self.flexible else sum(map(_linear_size, self.codings))

    @property
    def time_terms(self) -> np.ndarray:
        """For each term, the polynomials in time that multiply it."""
        widths = np.array(self.flexible.widths[:_MOST_IN_TIME] if self.flexible else [self.size])
        return (widths > np.arange(self.size)[:, None]).sum(axis=1)

    def columns(self, covariates: np.ndarray) -> list[np.ndarray]:
        """From [row, covariate]."""
        if self.flexible:
            return list(self.flexible.columns(covariates.T))
        pairs = zip(self.codings, covariates.T, strict=True)
        return [term for coding, column in pairs for term in linear_terms(coding, column)]

    def repeats(self, sample: np.ndarray) -> list[bool]:
        """Whether each covariate adds nothing, in a straight line, to those before it."""
        owner = np.repeat(np.arange(len(self.codings)), [*map(_linear_size, self.codings)])
        design = np.column_stack(
            [np.ones(len(sample)), *CovariateTerms(self.codings).columns(sample)]
        )
        useful = owner[independent_columns(design.T @ design)[1:] - 1]
        return [at not in useful for at in range(len(self.codings))]


def linear_terms(coding: Coding, column: np.ndarray) -> list[np.ndarray]:
    if isinstance(coding, NumberCoding):
        return [(column - coding.centre) / coding.scale] if coding.size else []
    main = coding.main(column)
    return main + coding.further(column, main)


def _linear_size(coding: Coding) -> int:
    return min(coding.size, 1) if isinstance(coding, NumberCoding) else coding.size


def imbalance(
    codings: list[Coding], covariates: np.ndarray, exposure: np.ndarray, units: np.ndarray | None
) -> float:
    """A p-value for the exposure's being unrelated to the covariates, as randomising makes it.

    `covariates` and `exposure` are [subject, any]. With `units`, their means are compared. It never
    sees the outcome, so a choice that is based on it leaves the intervals valid.
    """
    lines, squares = [], []
    for coding, column in zip(codings, covariates.T, strict=True):
        if isinstance(coding, NumberCoding) or coding.size < _FEW_LEVELS:
            lines += coding.main(column)
        if isinstance(coding, NumberCoding) and coding.size > 1:
            squares.append(lines[-1] ** 2)
    columns = [*exposure.T, np.ones(len(exposure)), *lines, *squares]
    if units is not None:
        columns = [np.bincount(units, column) / np.bincount(units) for column in columns]
    exposure, terms = np.split(np.transpose(columns), [exposure.shape[1]], axis=1)
    smallest, n = 1.0, len(exposure)
    for size in {len(lines), len(lines) + len(squares)}:
        if 0 < size < n - 2:
            design = terms[:, : size + 1]
            left = (exposure - design @ np.linalg.lstsq(design, exposure)[0]).var(axis=0) + 1e-300
            ratio = (exposure.var(axis=0) / left - 1).max() * (n - size - 1) / size
            smallest = min(smallest, fdtrc(size, n - size - 1, max(ratio, 0)))
    return min(smallest * exposure.shape[1], 1.0)
