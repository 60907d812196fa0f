"""Take time and the covariates out of both the ranks and the labels, by least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from xmed._readings.records import reading_weights
from xmed._stats.score import loops, room
from xmed._stats.score.propensity import chances
from xmed._stats.score.ranks import VALUE_TERMS, Tables
from xmed._stats.score.terms import Terms

_RIDGE = 1e-9  # relative; it makes collinear columns harmless, and moves nothing else
_MOST_CORRELATION = 0.95


class Tile(NamedTuple):
    """A few thousand subjects."""

    bins: np.ndarray  # of their readings, one subject's after another's
    bounds: np.ndarray
    group: np.ndarray
    covariates: np.ndarray  # [covariate, subject]


class RegressionSums(NamedTuple):
    """Weighted cross-products. Their columns are the targets, and then the covariates' columns."""

    lines: np.ndarray  # [line, column]
    covariates: np.ndarray  # [covariates' column, column]; of the square part, the upper triangle
    with_level: np.ndarray  # [contrast, its target]: times its first target


@dataclass(frozen=True)
class Model:
    """All that is settled before the regression."""

    tables: Tables
    terms: Terms
    propensity: np.ndarray  # coefficients
    correlation: float

    @property
    def widths(self) -> np.ndarray:
        """For each time term, the leading columns of `arrays` that it multiplies."""
        if not self.terms.size:
            return np.zeros(1, np.int64)
        return np.array(self.terms.widths) + max(len(self.propensity), 2)

    def arrays(self, tile: Tile) -> tuple[loops.TileArrays, np.ndarray]:
        """The tile with its surprises and its terms, led by the chances; and all the chances."""
        terms, contrasts = self.terms.columns(tile.covariates), len(self.propensity)
        chance = chances(self.propensity, terms)
        surprise = (tile.group == np.arange(contrasts)[:, None]) - chance[:contrasts]
        columns = room.empty(len(tile.group), self.widths[0])
        if self.terms.size:  # the chances add up to a constant, so no origin or order matters
            columns[:, : len(chance)], columns[:, len(chance) :] = chance.T, terms.T
        by_subject = np.ascontiguousarray(surprise.T), columns
        spare = np.empty(loops.COURSE_TERMS), np.empty(loops.CONTRAST_TARGETS)
        settled = self.widths, self.correlation
        return loops.TileArrays(tile.bins, tile.bounds, *by_subject, *settled, *spare), chance

    def sums(self, tile: Tile) -> RegressionSums:
        arrays, _ = self.arrays(tile)
        surprise, terms, widths = arrays.surprise, arrays.terms, arrays.widths
        starts = np.append(0, np.cumsum(widths))
        n_targets = VALUE_TERMS + surprise.shape[1] * loops.CONTRAST_TARGETS
        lines = np.zeros((2 * (self.tables.period[-1] + 1), n_targets + starts[-1]))
        with_targets, with_times = (
            room.zeros(len(terms), len(widths), size) for size in (n_targets, len(widths))
        )
        row = np.empty(lines.shape[1])
        loops.add_regression_sums(arrays, self.tables, row, lines, with_targets, with_times)
        covariates = np.zeros((starts[-1], lines.shape[1]))
        for t, width in enumerate(widths):
            rows, own = covariates[starts[t] : starts[t + 1]], terms[:, :width].T
            rows[:, :n_targets] = own @ with_targets[:, t]
            for s in range(t, len(widths)):
                other = room.times(terms[:, : widths[s]], with_times[:, t, s, None])
                rows[:, n_targets + starts[s] : n_targets + starts[s + 1]] = own @ other
        by_contrast = with_targets[:, 0, VALUE_TERMS:].reshape(*surprise.shape, -1)
        return RegressionSums(lines, covariates, np.einsum("ic,ick->ck", surprise, by_contrast))


@dataclass(frozen=True)
class Fit:
    lines: np.ndarray  # [line, target]: coefficients
    covariates: np.ndarray  # [covariates' column, target]
    on_lines: np.ndarray  # [line, covariates' column]: those columns' own fit on the lines
    whitening: np.ndarray  # makes what the lines leave of those columns orthonormal
    information: np.ndarray  # [contrast]: the weighted sum of the residual surprise's squares
    course_on_level: np.ndarray  # [contrast, course term]: slopes among the residual targets

    @classmethod
    def of(cls, sums: RegressionSums) -> Fit:
        """The lines are orthonormal, so only the covariates' columns need solving for."""
        n_targets = sums.lines.shape[1] - len(sums.covariates)
        targets, on_lines = np.split(sums.lines, [n_targets], axis=1)
        cross, gram = np.split(sums.covariates, [n_targets], axis=1)
        gram = np.triu(gram) + np.triu(gram, 1).T
        whitening = gram - on_lines.T @ on_lines + np.diag(_RIDGE * gram.diagonal() + 1e-12)
        if len(gram):
            factor = np.linalg.cholesky(whitening)
            whitening = solve_triangular(factor, np.eye(len(gram)), lower=True).T
        whitened = whitening.T @ (cross - on_lines.T @ targets)
        covariates = whitening @ whitened
        explained = np.vstack([targets, whitened])[:, VALUE_TERMS:]
        explained = explained.reshape(-1, *sums.with_level.shape)
        left = sums.with_level - np.einsum("jc,jck->ck", explained[..., 0], explained)
        slopes = left[:, loops.PLAIN_TERMS :] / left[:, :1].clip(min=1e-12)
        lines = targets - on_lines @ covariates
        return cls(lines, covariates, on_lines.copy(), whitening, left[:, 0], slopes)

    def own_fit(self, terms: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """[time term, subject, target]: the multiple of each time term that covariates explain."""
        parts = np.split(self.covariates, np.cumsum(widths)[:-1])
        fit = room.empty(int(np.count_nonzero(widths)), len(terms), self.lines.shape[1])
        for part, out in zip(parts, fit, strict=False):
            np.matmul(terms[:, : len(part)], part, out=out)
        return fit


def within_correlation(ranks: np.ndarray, visits: np.ndarray) -> float:
    """How alike one subject's centred ranks are, from 0 to nearly 1."""
    starts = np.cumsum(visits) - visits
    means, squares = (np.add.reduceat(each, starts) / visits for each in (ranks, ranks**2))
    expected = squares @ (1 - reading_weights(visits))
    if expected < 1e-12:
        return 0.0
    return float(np.clip(1 - (squares - means**2).sum() / expected, 0, _MOST_CORRELATION))
