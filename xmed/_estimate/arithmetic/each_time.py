"""A regression at each of many times, on one design with gaps, and the largest of their statistics.

At one time,  y = X b + error  among the subjects seen then. Q is X made orthonormal among them, and
a contrast l of its coefficients has the CR2 variance  sum_c (w_c' r_c)^2,  over units c with the
residuals r_c and  w_c = (I - Q_c Q_c')^(-1/2) Q_c l.  These are the numbers of `sandwich`.

Resamples are shared by all times and outcomes, so their largest statistic gains from any
correlation (Westfall & Young, 1993). Signs are those of the wild cluster bootstrap.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xmed._estimate.arithmetic.sandwich import WHOLE, least_overlapping, lightest_corrected

_UNSEEN = 1e-9  # of a column's sum of squares, left by the gaps
_UNITS_FOR_EACH_TERM, _FEW_TERMS = 10, 8
_RESAMPLED_AT_ONCE = 2**16  # statistics, so that they stay in the cache
_MOST_IN_DOUBLE = 24  # units; so few are often resampled as they were, with a t in the thousands


def _precision(n_units: int) -> tuple[Any, float]:
    """The resamples' type, and the least share of a sum of squares that it can tell from none."""
    return (np.float64, 1e-14) if n_units <= _MOST_IN_DOUBLE else (np.float32, 1e-6)


class Fits(NamedTuple):
    """Each begins with [time]."""

    estimate: np.ndarray  # [time, contrast]
    variance: np.ndarray
    moves: np.ndarray  # [time, unit, contrast]: their squares add up to the variance
    turned: np.ndarray  # [time, column]: the coefficients of Q
    residuals: np.ndarray  # [time, subject], times the roots of the weights


@dataclass(frozen=True)
class Regressions:
    """What owes nothing to the values. Arrays begin with [time], or with 1 if all are alike."""

    seen: np.ndarray  # [time, subject]
    root: np.ndarray  # [time, column of X, column of Q]
    rows: np.ndarray  # [time, subject, column]: Q
    contrasts: np.ndarray  # [time, contrast, column]: l; the effects come first
    directions: np.ndarray  # [time, effect, column]: orthonormal, and spanning the effects
    weights: np.ndarray  # [time, subject, contrast]: w
    is_estimable: np.ndarray  # [time, contrast]
    unmeasured: np.ndarray  # [time, contrast]: the variance that no residual shows, for unit noise
    df: np.ndarray  # [time, contrast]
    starts: np.ndarray | None  # where each cluster's subjects begin

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        seen: np.ndarray,
        contrasts: np.ndarray,
        n_effects: int,
        starts: np.ndarray | None,
    ) -> Regressions:
        """`design` is [subject, column], and orthonormal over all the subjects."""
        packed = np.packbits(seen, axis=1)
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        own = design * seen[first, :, None]
        sizes, vectors = np.linalg.eigh(own.mT @ own)
        kept = sizes > _UNSEEN
        root = vectors * (kept / np.sqrt(sizes.clip(min=_UNSEEN)))[:, None]
        rows, turned = own @ root, contrasts @ root
        lost = np.square(contrasts @ vectors * ~kept[:, None]).sum(axis=2)
        is_estimable = lost < 1e-8 * np.square(contrasts).sum(axis=1)
        directions = np.linalg.qr(turned[:, :n_effects].mT)[0].mT

        n_units = np.count_nonzero(_by_unit(1 * seen[first], starts), axis=1)[:, None]
        information = _by_unit(np.square(rows @ directions.mT).sum(axis=2), starts) / n_effects
        is_light = information <= lightest_corrected(n_units, kept.sum(1)[:, None], n_effects)
        weights, shares = _corrected(rows, turned, starts, is_light & (starts is None))
        is_heavy = (information > least_overlapping(n_units)) & ~is_light
        squares = np.square(shares).sum(axis=1)
        for at in range(n_effects):
            overlaps = _by_unit(weights[..., at, None] * rows, starts) * is_heavy[..., None]
            alone = np.square(np.square(overlaps).sum(axis=2)).sum(axis=1)
            squares[:, at] += np.square(overlaps.mT @ overlaps).sum(axis=(1, 2)) - alone
        measured = shares.sum(axis=1)
        df = (measured**2 / squares.clip(min=1e-300)).clip(min=1)
        unmeasured = (np.square(turned).sum(axis=2) - measured).clip(min=0)
        found = seen[first], root, rows, turned, directions, weights, is_estimable, unmeasured, df
        return cls(*(each if len(first) == 1 else each[which] for each in found), starts)  # type: ignore[call-arg]

    def fit(self, values: np.ndarray) -> Fits:
        """`values` are [time, subject], times the roots of the weights, and 0 in the gaps."""
        turned = (values[:, None] @ self.rows)[:, 0]
        residuals = values - (self.rows @ turned[..., None])[..., 0]
        moves = _by_unit(self.weights * residuals[..., None], self.starts)
        spare = self.seen.sum(axis=1) - self.root.any(axis=1).sum(axis=1)
        noise = np.square(residuals).sum(axis=1) / spare.clip(min=1)
        variance = np.square(moves).sum(axis=1) + self.unmeasured * noise[:, None]
        modelled = np.square(self.contrasts).sum(axis=2) * noise[:, None]
        variance += modelled * (variance < 1e-20 * modelled)
        estimate = (self.contrasts @ turned[..., None])[..., 0]
        return Fits(estimate, variance, moves, turned, residuals)

    def without_effects(self, fits: Fits) -> np.ndarray:
        """[time, subject]: the residuals of the model in which the groups do not differ."""
        effects = self.directions.mT @ (self.directions @ fits.turned[..., None])
        return fits.residuals + (self.rows @ effects)[..., 0]

    @cached_property
    def _resampled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, contrasts and weights that are fitted again under each set of signs.

        With many units for each term, the covariates hardly move a variance, and are left out.
        """
        n, size = self.directions.shape[1:]
        n_units = self.rows.shape[1] if self.starts is None else len(self.starts)
        if size <= _FEW_TERMS or n_units < _UNITS_FOR_EACH_TERM * size:
            return self.rows, self.contrasts[:, :n], self.weights[..., :n]
        rows, contrasts = self.rows @ self.directions.mT, self.contrasts[:, :n] @ self.directions.mT
        return rows, contrasts, rows @ contrasts.mT

    def largest_under_signs(
        self, residuals: np.ndarray, signs: np.ndarray, df: np.ndarray
    ) -> np.ndarray:
        """[resample]: see `evidence`. `signs` are [unit, resample], and `df` [time, effect]."""
        rows, contrasts, weights = self._resampled
        scores = _by_unit(rows * residuals[..., None], self.starts)  # [time, unit, column]
        (kind, least), size = _precision(len(signs)), rows.shape[2]
        largest = np.zeros(signs.shape[1], kind)
        step = max(_RESAMPLED_AT_ONCE // signs.shape[1], 1)
        for at in range(contrasts.shape[1]):
            # A unit's move is its sign times `own`, less its `overlaps` times the coefficients.
            own = _by_unit(weights[..., at] * residuals, self.starts)
            overlaps = _by_unit(weights[..., at, None] * rows, self.starts)
            refitted = scores @ (overlaps.mT @ overlaps) - 2 * own[..., None] * overlaps
            summed = np.concatenate([scores, refitted, scores @ contrasts[:, at, :, None]], axis=2)
            summed = summed.transpose(2, 0, 1).astype(kind, order="C")
            total = np.square(own).sum(axis=1, keepdims=True).astype(kind)
            for start in range(0, len(total), step):
                times = slice(start, start + step)
                sums = summed[:, times].reshape(-1, len(signs)) @ signs
                sums = sums.reshape(2 * size + 1, -1, signs.shape[1])
                variance = np.einsum("ctr,ctr->tr", sums[:size], sums[size:-1]) + total[times]
                squares = np.square(sums[-1]) / np.maximum(variance, least * total[times] + 1e-30)
                largest = np.maximum(largest, _largest(squares, df[times, at]))
        return largest


def _by_unit(of_subjects: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
    return of_subjects if starts is None else np.add.reduceat(of_subjects, starts, axis=1)


def _corrected(
    rows: np.ndarray, contrasts: np.ndarray, starts: np.ndarray | None, is_light: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights w, and [time, unit, contrast]: the units' parts in the model's variance."""
    if starts is None:
        leverages, along = np.square(rows).sum(axis=2) * ~is_light, rows @ contrasts.mT
        along *= (leverages < 1 - WHOLE)[..., None]
        return along / np.sqrt((1 - leverages).clip(min=WHOLE))[..., None], along**2
    counts = np.diff(starts, append=rows.shape[1])
    along = rows @ contrasts.mT
    weights, shares = np.empty_like(along), np.empty((len(rows), len(starts), along.shape[2]))
    for count in np.unique(counts):
        subjects = starts[counts == count, None] + np.arange(count)
        vectors, lengths, _ = np.linalg.svd(rows[:, subjects], full_matrices=False)
        own = vectors.mT @ along[:, subjects] * (lengths**2 < 1 - WHOLE)[..., None]
        weights[:, subjects] = vectors @ (
            own / np.sqrt((1 - lengths**2).clip(min=WHOLE))[..., None]
        )
        shares[:, counts == count] = np.square(own).sum(axis=2)
    return weights, shares


def evidence(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """From t squared to about the square of the normal score with its p-value (Wallace, 1959)."""
    return df * np.log1p(squares / df) * ((8 * df + 1) / (8 * df + 3)) ** 2


def critical_statistic(found: float, df: np.ndarray) -> np.ndarray:
    """The t that has this `evidence`."""
    return np.sqrt(df * np.expm1((found / df * ((8 * df + 3) / (8 * df + 1)) ** 2).clip(max=200)))


def _largest(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    if (df == df[0]).all():
        return evidence(squares.max(axis=0), df[:1].astype(squares.dtype))
    return evidence(squares, df.astype(squares.dtype)[:, None]).max(axis=0)


def largest_under_permutations(
    values: np.ndarray, seen: np.ndarray, members: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """[resample]: the `evidence` of Welch's t, for any group against the first.

    `values` and `seen` are [time, subject], `members` [group, subject, resample], and `df` [time].
    """
    kind, least = _precision(members.shape[1])
    largest, powers = np.zeros(members.shape[2], kind), np.array([values, values**2], kind)
    step, is_whole = max(_RESAMPLED_AT_ONCE // len(largest), 1), (seen == seen[0]).all()
    for start in range(0, len(values), step):
        times, found = slice(start, start + step), []
        for own in members:
            n = seen[slice(1) if is_whole else times].astype(np.float32) @ own
            sums, variance = powers[:, times] @ own
            mean = sums / np.maximum(n, 1)
            variance -= sums * mean
            variance /= np.maximum(n * (n - 1), 1)
            found.append((mean, variance + np.where(n < 2, kind(np.inf), kind(0))))
        for mean, variance in found[1:]:
            squares = np.square(mean - found[0][0]) / np.maximum(variance + found[0][1], least)
            largest = np.maximum(largest, _largest(squares, df[times]))
    return largest


def share_reaching(largest: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The p-value of each `observed`, with room for the resamples' single precision."""
    below = np.searchsorted(np.sort(largest), observed * (1 - 1e-4))
    return np.where(np.isnan(observed), np.nan, 1 - below / (len(largest) + 1))
