"""The fit on time and the covariates that all groups share, made without their labels.

With x a subject's constant, propensities and covariates' terms, and r the rank of a time from 0 to
1:

    z - trend(t) = sum_k cos(pi k r) x[: width_k]' b_k + level's constant + residual

It is least squares with the estimator's weights. Weighted groups' residuals are then alike under
the null if either this model or the propensity is about right. Products of a subject's own number
and a cosine make the normal equations sums over subjects, not over readings.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from xmed._med.arithmetic.estimator import ratio
from xmed._med.arithmetic.records import Sample, subject_bounds, units_in
from xmed._med.arithmetic.trend import PooledTrend
from xmed._study.arithmetic.blocks import products, weighted_quantiles
from xmed._study.arithmetic.propensity import Propensity, propensities
from xmed._study.arithmetic.terms import AbsorbedSystem, sum_by_level

_MOST_COSINES, _READINGS_FOR_EACH_COSINE = 12, 20
_CURVED_FROM = 1000  # subjects, for the propensities' squares
_FENCE = 10.0  # interquartile ranges, past which a value pulls on the fit no harder
_RIDGE = 1e-9  # relative; it makes collinear columns harmless, and moves nothing else


class NormalEquations(NamedTuple):
    """Sums over subjects."""

    gram: np.ndarray  # of the columns, and then of the outcomes
    by_level: np.ndarray  # [absorbed level, the same]
    by_cluster: np.ndarray  # [cluster and group, x]: weighted sums, if clusters are few


@dataclass(frozen=True)
class SharedModel:
    propensity: Propensity
    trend: PooledTrend
    landmarks: np.ndarray  # times at equal steps of rank
    ranks: np.ndarray
    centre: np.ndarray  # [outcome]: the median of the values less the trend
    fence: np.ndarray  # [outcome]: about it
    n_groups: int
    curved: bool
    widths: list[int]

    @classmethod
    def of(
        cls, propensity: Propensity, trend: PooledTrend, sample: Sample, sizes: np.ndarray
    ) -> SharedModel:
        levels = np.linspace(0, 1, 33)
        times = weighted_quantiles(sample.times, sample.weights, levels)
        landmarks, which = np.unique(times, return_inverse=True)
        ranks = np.bincount(which, levels) / np.bincount(which)
        left = sample.values - trend.at(sample.times)
        low, centre, high = np.quantile(left, [0.25, 0.5, 0.75], axis=0)
        # Where most values are equal, as with a rare event, the others are no outliers.
        fence = np.where(
            np.ptp(np.quantile(sample.values, [0.25, 0.75], axis=0), axis=0) > 0,
            _FENCE * (high - low),
            np.inf,
        )
        curved = bool(sizes.sum() >= _CURVED_FROM)
        leading = 1 + len(sizes) * (1 + curved)
        widths = [leading + width for width in propensity.terms.widths]
        size = min(len(sample.times) // _READINGS_FOR_EACH_COSINE, _MOST_COSINES)
        widths = [*widths, *[1] * (size - len(widths))][: len(landmarks)]
        return cls(propensity, trend, landmarks, ranks, centre, fence, len(sizes), curved, widths)

    def x(self, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[term, subject], and each subject's absorbed level."""
        terms, level = self.propensity.columns(subjects)
        chance = propensities(self.propensity.log_odds, terms, level)
        return np.vstack([np.ones(len(subjects)), chance, *[chance**2] * self.curved, terms]), level

    def cosines(self, times: np.ndarray) -> np.ndarray:
        """[reading, k]"""
        cosine = np.cos(np.pi * np.interp(times, self.landmarks, self.ranks))
        return np.polynomial.chebyshev.chebvander(cosine, len(self.widths) - 1)

    def centred(self, records: np.ndarray) -> np.ndarray:
        return records["value"] - self.trend.at(records["time"]) - self.centre

    def sums(self, records: np.ndarray, subjects: np.ndarray, n_clusters: int) -> NormalEquations:
        (x, level), bounds = self.x(subjects), subject_bounds(records)
        values = self.centred(records).clip(-self.fence, self.fence)
        factors = np.hstack([self.cosines(records["time"]), values])
        moments = products(bounds, factors * records["weight"][:, None], factors).transpose(1, 2, 0)
        parts = [x[:width] for width in (*self.widths, *[1] * values.shape[1])]
        blocks = [[np.empty(0)] * len(parts) for _ in parts]
        for a, b in combinations_with_replacement(range(len(parts)), 2):
            blocks[a][b] = parts[a] @ (parts[b] * moments[a, b]).T
            blocks[b][a] = blocks[a][b].T
        n_levels, n_groups = self.propensity.terms.n_levels, self.n_groups
        totals = np.vstack([part * own for part, own in zip(parts, moments[0], strict=True)]).T
        firsts = records.take(bounds[:-1])
        cells = units_in(firsts) * n_groups + firsts["group"]
        by_cluster = sum_by_level(totals[:, : len(x)], cells, n_clusters * n_groups)
        return NormalEquations(np.block(blocks), sum_by_level(totals, level, n_levels), by_cluster)


@dataclass(frozen=True)
class SharedFit:
    model: SharedModel
    coefficients: np.ndarray  # [column, outcome]
    constants: np.ndarray  # [absorbed level, outcome]
    level_sizes: np.ndarray
    whitening: np.ndarray  # [x, direction]: makes x orthonormal, less its mean
    cluster_leverage: np.ndarray  # empty unless clusters are few
    unexplained: np.ndarray  # [outcome]: the share of its sum of squares

    @classmethod
    def of(cls, model: SharedModel, sums: NormalEquations) -> SharedFit:
        size, width = sum(model.widths), model.widths[0]
        gram, sizes = sums.gram[:size, :size], sums.by_level[:, 0].clip(min=1e-300)
        ridged = gram + np.diag(_RIDGE * gram.diagonal() + 1e-12 * gram[0, 0])
        sides = sums.gram[:size, size:], sums.by_level[:, size:]
        fitted = AbsorbedSystem.of(ridged, sums.by_level[:, :size], sizes).solve(*sides)
        total = sums.gram.diagonal()[size:]
        explained = (np.vstack(sides) * np.vstack(fitted)).sum(axis=0)
        unexplained = 1 - ratio(explained, total, total > 0)

        mean = gram[0, :width] / gram[0, 0]
        values, vectors = np.linalg.eigh(gram[:width, :width] - np.outer(mean, gram[0, :width]))
        kept = values > 1e-8 * gram[0, 0]
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        whitening[0] -= mean @ whitening
        # A cluster pulls on the comparison only as far as its groups differ in their sums.
        n_groups = model.n_groups
        by_cluster = sums.by_cluster.reshape(-1, n_groups, width)
        apart = (by_cluster - by_cluster.mean(axis=1, keepdims=True)) @ whitening
        pull = np.square(apart).sum(axis=(1, 2)) * n_groups / (n_groups - 1)
        leverage = pull / by_cluster[..., 0].sum(axis=1).clip(min=1e-300)
        return cls(model, *fitted, sizes, whitening, leverage, unexplained)

    def residuals(self, records: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """A copy of the records, less the fit in their values and with its leverage."""
        model, bounds, records = self.model, subject_bounds(records), records.copy()
        (x, level), counts = model.x(subjects), np.diff(bounds)
        values, cosines = model.centred(records), model.cosines(records["time"])
        by_cosine = np.split(self.coefficients, np.cumsum(model.widths)[:-1])
        for cosine, own in zip(cosines.T, by_cosine, strict=True):
            multiple = own if len(own) == 1 else (x[: len(own)].T @ own).repeat(counts, axis=0)
            values -= cosine[:, None] * multiple
        leverage = np.square(self.whitening.T @ x).sum(axis=0)
        if len(level):
            values -= self.constants[level].repeat(counts, axis=0)
            leverage += 1 / self.level_sizes[level]
        records["value"] = values
        if len(self.cluster_leverage):
            records["leverage"] += self.cluster_leverage[records["unit"]]
        else:
            records["leverage"] += (leverage * counts).repeat(counts) * records["weight"]
        return records
