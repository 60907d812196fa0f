"""The statistic's null distribution from eigenvalues, with no resampling.

In one dimension the energy distance is 2 int (F - G)^2 dz. Project each window's F - G on a few
smooth *features* of the value. Then the bootstrap's dq' D dp (see `bootstrap.py`) is a product
Q . P of two sums over units, which are subjects or clusters:

    statistic + own = (sum_u Q_u) . (sum_u P_u),      own = sum_i Q_i . P_i  over subjects

Under the null those sums are near normal, so their product is a mixture of chi-squares. Its weights
are the eigenvalues of the symmetric part of Q P', which has a row and a column for each unit. They
come from the data, so the p-value allows for their error, as an F test does.

Units beyond a few thousand share rows, to which each is added with a fixed random sign. That leaves
the covariance as it is but for an error of about 2%, and needs no cluster to be brought together.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from xmed._core.compiled import compiled_in_place
from xmed._core.splitmix import random_words
from xmed._med.arithmetic.bootstrap import scale_draws, subject_totals
from xmed._med.arithmetic.estimator import ratio
from xmed._med.arithmetic.histograms import places_among
from xmed._med.arithmetic.records import first_values, inflation_in, runs_of_subjects, units_in
from xmed._med.engines.subjects import SubjectVisits
from xmed._med.engines.windows import Plan, kernel_at
from xmed._study.arithmetic.tails import log_chance_positive

N_FEATURES = 6
N_DRAWS = 1999  # of the null curves, for the times at which groups differ
_MOST_KNOTS = 96
_SMOOTHING = 0.07  # of the density, as a share of the knots
_MOST_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 4096, 512, 2**20
_MOST_KURTOSIS = 0.5
# The shares of the readings below the values from which knots are picked, closer in the tails.
KNOT_LEVELS = np.concatenate([[0], expit(np.linspace(-12, 12, 400)), [1]])


def knots_of(quantiles: np.ndarray) -> np.ndarray:
    """From the values at `KNOT_LEVELS`: spaced so that rounding to them loses least."""
    distinct, last = np.unique(quantiles[::-1], return_index=True)
    if len(distinct) <= _MOST_KNOTS:
        return distinct
    steps = np.sqrt(np.diff(KNOT_LEVELS[::-1][last]) * np.diff(distinct))
    reached = np.append(0, np.cumsum(steps)) / steps.sum()
    wanted = np.linspace(1e-9, 1 - 1e-9, _MOST_KNOTS)
    return distinct[np.unique(np.append(0, np.searchsorted(reached, wanted)))]


def feature_table(knots: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """[window, knot, feature], from `mass` [group, window, knot].

    Cosines in int sqrt(density) dz are nearly the leading eigenfunctions of the energy distance.
    They are turned so that their derivatives are orthogonal, each with the square 2.
    """
    pooled, gaps = mass.sum(axis=0), np.diff(knots)
    # A density that followed each reading would make the features jagged, and lose variance.
    apart = np.subtract.outer(*[np.arange(len(gaps))] * 2) / (_SMOOTHING * len(knots))
    near = np.exp(-(apart**2) / 2)
    steps = gaps * np.sqrt((pooled[:, 1:] + pooled[:, :-1]) @ near / (gaps @ near))
    reached = np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)
    phase = np.pi * reached / reached[:, -1:].clip(min=1e-300)
    cosines = np.cos(phase[..., None] * np.arange(1, N_FEATURES + 1))
    slopes = np.diff(cosines, axis=1) / np.sqrt(gaps)[:, None]
    values, vectors = np.linalg.eigh(slopes.swapaxes(1, 2) @ slopes)
    scale = np.sqrt(ratio(np.array(2.0), values, values > 1e-9 * values[:, -1:]))
    # The symmetric root does not depend on the signs or the order of the eigenvectors.
    return cosines @ ((vectors * scale[:, None]) @ vectors.swapaxes(1, 2))


class UnitSums(NamedTuple):
    """Sums over subjects. Each contrast's and each time's weight is in them."""

    rows: np.ndarray  # [row, Q or P, window, contrast, feature]
    own: np.ndarray  # [as it is or enlarged for leverage, window]


@dataclass(frozen=True)
class Influence:
    """What turns a subject's readings into its Q and P."""

    plan: Plan
    knots: np.ndarray
    table: np.ndarray  # see `feature_table`, with a spare knot
    groups: np.ndarray  # [contrast]: each is compared with the rest
    coefficients: np.ndarray  # [contrast, X or Y, window]; see `Bootstrap`
    means: np.ndarray  # [contrast, X or Y, window, feature]
    scales: np.ndarray  # [contrast, window]: the roots of their weights
    n_rows: int

    @classmethod
    def of(
        cls,
        plan: Plan,
        knots: np.ndarray,
        mass: np.ndarray,
        contrasts: dict[int, float],
        coefficients: np.ndarray,
        n_units: int,
    ) -> Influence:
        table, groups = feature_table(knots, mass), np.array(list(contrasts))
        sides = np.array([[mass[g], np.delete(mass, g, axis=0).sum(axis=0)] for g in groups])
        shares = sides / sides.sum(axis=-1, keepdims=True).clip(min=1e-300)
        means = np.einsum("cswk,wkf->cswf", shares, table)
        scales = np.sqrt(np.outer(list(contrasts.values()), plan.weights))
        most = np.clip(_MOST_NUMBERS // (2 * scales.size * N_FEATURES), _FEWEST_ROWS, _MOST_ROWS)
        table = np.pad(table, [(0, 0), (0, 1), (0, 0)])
        return cls(plan, knots, table, groups, coefficients, means, scales, min(int(most), n_units))

    def sums(self, records: np.ndarray) -> UnitSums:
        n_windows = len(self.table)
        rows = np.zeros((self.n_rows, 2, n_windows, len(self.groups), N_FEATURES))
        found = UnitSums(rows, np.zeros((2, n_windows)))
        for run in runs_of_subjects(records):
            self._add(run, found)
        return found

    def _add(self, records: np.ndarray, found: UnitSums) -> None:
        visits = SubjectVisits.of(records, self.plan, self.plan.bandwidths)
        subjects = records.take(visits.bounds[:-1])
        laps, row = np.divmod(units_in(subjects), self.n_rows)
        flips = random_words(laps.astype(np.uint64), row.astype(np.uint64)) >> np.uint64(63)
        factors = inflation_in(subjects) * np.where(flips * (laps > 0), -1, 1)
        in_y = (subjects["group"][:, None] != self.groups).astype(np.uint8)
        of_subjects = places_among(self.knots, first_values(records)), in_y, row, factors
        fixed = (each.copy() for each in (self.table, self.coefficients, self.means, self.scales))
        sums = np.zeros((len(self.table), 3 + 2 * N_FEATURES))
        _add_subjects(*visits, *of_subjects, *fixed, sums, *found)


@compiled_in_place
def _add_subjects(
    bounds: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    places: np.ndarray,
    in_y: np.ndarray,
    rows_of: np.ndarray,
    factors: np.ndarray,
    table: np.ndarray,
    coefficients: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    sums: np.ndarray,
    rows: np.ndarray,
    own: np.ndarray,
) -> None:
    """`sums` is zeros: for each window a, b, c, and the features' sums with k and with k u."""
    for i in range(len(bounds) - 1):
        share, scale, low, high = shares[i], 1 / widths[i], np.uint32(len(grid)), np.uint32(0)
        for j in range(bounds[i], bounds[i + 1]):
            knot = np.uint32(places[j])
            above, low, high = places[j] - knot, min(low, first[j]), max(high, stop[j])
            for w in range(first[j], stop[j]):
                u = (times[j] - grid[w]) * scale
                k, at, lower = kernel_at(u, kernel) * share, sums[w], table[w, knot]
                upper = table[w, knot + np.uint32(1)]
                at[0] += k
                at[1] += k * u
                at[2] += k * u * u
                for f in range(N_FEATURES):
                    feature = k * (lower[f] + above * (upper[f] - lower[f]))
                    at[3 + f] += feature
                    at[3 + N_FEATURES + f] += feature * u
        out, factor = rows[rows_of[i]], factors[i]
        for w in range(low, high):
            at = sums[w]
            if not at[0]:
                continue
            for c in range(in_y.shape[1]):
                side, square = in_y[i, c], 0.0
                fit, mean = coefficients[c, side, w], means[c, side, w]
                inflation = subject_totals(at[0], at[1], at[2], fit)[0]
                signed = inflation * scales[c, w] * (1 - 2.0 * side)
                for f in range(N_FEATURES):
                    level = at[3 + f] - at[0] * mean[f]
                    slope = at[3 + N_FEATURES + f] - at[1] * mean[f]
                    q, p = -signed * (fit.q_k * level + fit.q_ku * slope), signed * fit.p_k * level
                    out[0, w, c, f] += factor * q
                    out[1, w, c, f] += factor * p
                    square += q * p
                own[0, w] += square
                own[1, w] += square * factor * factor
            for f in range(3 + 2 * N_FEATURES):
                at[f] = 0.0


@dataclass(frozen=True)
class Spectrum:
    """The null distribution of the statistic."""

    root: np.ndarray  # [row, Q or P, window, column]: normal multiples of its rows give the sums
    own: np.ndarray  # [window]
    eigenvalues: np.ndarray
    kurtosis: float  # the share of their squares that comes of a row's product with itself
    df: float  # of their estimated scale

    @classmethod
    def of(cls, sums: UnitSums, clustered: bool, df: float) -> Spectrum:
        n_windows, root = sums.own.shape[1], sums.rows.reshape(len(sums.rows), -1)
        half = root.shape[1] // 2
        diagonal = np.einsum("ij,ij->i", root[:, :half], root[:, half:])
        if len(root) > 2 * half:
            gram = root.T @ root
            ridge = 1e-12 * gram.trace() / half + 1e-300
            root = np.linalg.cholesky(gram + ridge * np.eye(2 * half)).T
        cross = root[:, :half] @ root[:, half:].T
        # Subjects' own products are known exactly, which takes out most of the shared rows' error.
        exact = 1.0
        if not clustered and diagonal.sum() > 0:
            exact = max(sums.own[1].sum(), 0) / diagonal.sum()
        values = np.linalg.eigvalsh(cross + cross.T) / 2
        kurtosis = diagonal @ diagonal / max(values @ values, 1e-300)
        root = root.reshape(len(root), 2, n_windows, -1) * np.sqrt(exact)
        return cls(root, sums.own[0], values * exact, float(kurtosis), df)

    def log_pvalue(self, statistic: float) -> float:
        values, df = self.eigenvalues, self.df
        # The statistic has no unit's product with itself, so it varies less than the mixture.
        stretch = 1 / np.sqrt(1 - min(self.kurtosis, _MOST_KURTOSIS))
        reached = values.sum() + stretch * (statistic + self.own.sum() - values.sum())
        weights, dfs = np.append(values, -reached / df), np.append(np.ones(len(values)), df)
        return log_chance_positive(weights, dfs)

    def curves(self) -> np.ndarray:
        """[draw, window]: null energy curves, each time's times its weight. They need no seed."""
        root = self.root.reshape(len(self.root), -1).astype(np.float32)
        sums = _normal_draws(len(root)) @ root
        q, p = sums.reshape(N_DRAWS, *self.root.shape[1:]).swapaxes(0, 1)
        scales = scale_draws(0, range(N_DRAWS), self.df)
        return np.einsum("dwf,dwf->dw", q, p) * scales[:, None] - self.own


@lru_cache(maxsize=2)
def _normal_draws(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, N_DRAWS), np.float32).T
