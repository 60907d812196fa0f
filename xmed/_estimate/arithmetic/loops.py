"""Loops over subjects' readings. Subject i has rows `bounds[i]` to `bounds[i + 1]`, in time order.

The covariance is a state-space model. A reading is `loadings @ state` plus noise. The last entry of
the state is the serial term, which decays between readings, and the others never change.
"""

import math

import numpy as np

from xmed._core.jit import compiled_in_place


@compiled_in_place
def evaluate_cubics(
    places: np.ndarray, breaks: np.ndarray, cubics: np.ndarray, out: np.ndarray
) -> None:
    """`cubics` is [piece, power, column], in a variable that runs from 0 to 1 in each piece."""
    for j in range(len(places)):
        piece = 0
        for at in range(len(breaks) - 1):  # counting has no branch to guess, unlike a search
            piece += breaks[at + 1] <= places[j]
        own, row, s = cubics[piece], out[j], 0.0
        if piece + 1 < len(breaks):
            s = (places[j] - breaks[piece]) / (breaks[piece + 1] - breaks[piece])
        for c in range(len(row)):
            row[c] = own[0, c] + s * (own[1, c] + s * (own[2, c] + s * own[3, c]))


@compiled_in_place
def multiply_terms(
    bounds: np.ndarray,
    basis: np.ndarray,
    of_readings: np.ndarray,
    of_subjects: np.ndarray,
    runs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` from the left with runs of a term times some neighbouring columns of the basis.

    A run is (term, first column, number of columns). Terms of readings are numbered first.
    """
    changing = of_readings.shape[1]
    for i in range(len(bounds) - 1):
        for j in range(bounds[i], bounds[i + 1]):
            at = np.uint64(0)  # unsigned, so that no index is checked for being negative
            for run in range(len(runs)):
                term, first, size = runs[run, 0], np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
                factor = (
                    of_readings[j, term] if term < changing else of_subjects[i, term - changing]
                )
                for c in range(size):
                    out[j, at + c] = factor * basis[j, first + c]
                at += size


@compiled_in_place
def kalman_gains(
    bounds: np.ndarray,
    loadings: np.ndarray,
    decay: np.ndarray,
    prior: np.ndarray,
    noise: float,
    state: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Each reading's gain, and its variance given the earlier ones. `state` is workspace."""
    size = len(prior)
    last = size - 1
    for i in range(len(bounds) - 1):
        for a in range(size):
            for b in range(size):
                state[a, b] = prior[a, b]
        for j in range(bounds[i], bounds[i + 1]):
            for a in range(size):
                state[a, last] *= decay[j]
                state[last, a] *= decay[j]
            state[last, last] += prior[last, last] * (1 - decay[j] ** 2)
            variance = 0.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += state[a, b] * loadings[j, b]
                gains[j, a] = total
                variance += total * loadings[j, a]
            variances[j] = max(variance, 0.0) + noise
            inverse = 1 / variances[j]
            for a in range(size):
                for b in range(size):
                    state[a, b] -= gains[j, a] * gains[j, b] * inverse
            for a in range(size):
                gains[j, a] *= inverse


@compiled_in_place
def whiten(
    bounds: np.ndarray,
    loadings: np.ndarray,
    decay: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    state: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Replace each column by its standardised errors of prediction from the earlier readings."""
    size, width = state.shape
    for i in range(len(bounds) - 1):
        for j in range(bounds[i], bounds[i + 1]):
            row, first = columns[j], j == bounds[i]
            for a in range(0 if first else size):
                own, loading = state[a], loadings[j, a] * (decay[j] if a == size - 1 else 1.0)
                if loading != 0:
                    for c in range(width):
                        row[c] -= loading * own[c]
            for a in range(size if j + 1 < bounds[i + 1] else 0):
                own, gain = state[a], gains[j, a]
                kept = 0.0 if first else decay[j] if a == size - 1 else 1.0
                for c in range(width):
                    own[c] = kept * own[c] + gain * row[c]
            scale = 1 / math.sqrt(variances[j])
            for c in range(width):
                row[c] *= scale


@compiled_in_place
def whiten_backwards(
    bounds: np.ndarray,
    loadings: np.ndarray,
    decay: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    state: np.ndarray,
    columns: np.ndarray,
) -> None:
    """The transpose of `whiten`. One after the other, they divide by the covariance."""
    size, width = state.shape
    for i in range(len(bounds) - 1):
        for a in range(size):
            for c in range(width):
                state[a, c] = 0.0
        for j in range(bounds[i + 1] - 1, bounds[i] - 1, -1):
            row, scale = columns[j], 1 / math.sqrt(variances[j])
            for c in range(width):
                row[c] *= scale
            for a in range(size):
                own, gain = state[a], gains[j, a]
                for c in range(width):
                    row[c] += gain * own[c]
            for a in range(size):
                own, loading, kept = state[a], loadings[j, a], decay[j] if a == size - 1 else 1.0
                for c in range(width):
                    own[c] = kept * (own[c] - loading * row[c])


@compiled_in_place
def decayed_sums(
    decay: np.ndarray, gaps: np.ndarray, columns: np.ndarray, plain: np.ndarray, lagged: np.ndarray
) -> None:
    """Sums of the earlier rows, times their serial correlation with each; and times the lag too.

    `decay` and `gaps` are from the row before, and a decay of 0 starts a subject.
    """
    for c in range(columns.shape[1]):
        plain[0, c] = lagged[0, c] = 0.0
    for j in range(1, len(decay)):
        for c in range(columns.shape[1]):
            plain[j, c] = decay[j] * (plain[j - 1, c] + columns[j - 1, c])
            lagged[j, c] = decay[j] * lagged[j - 1, c] + gaps[j] * plain[j, c]


@compiled_in_place
def factor_variates(
    bounds: np.ndarray, loadings: np.ndarray, sums: np.ndarray, factor: np.ndarray, out: np.ndarray
) -> None:
    """Working variates for the entries of the Cholesky factor, by rows of its lower triangle.

    `sums` are each subject's products of its `loadings` and its residuals, both whitened.
    """
    size = len(factor)
    for i in range(len(bounds) - 1):
        for b in range(size):
            turned_sum = 0.0
            for a in range(b, size):
                turned_sum += sums[i, a] * factor[a, b]
            for j in range(bounds[i], bounds[i + 1]):
                turned = 0.0
                for a in range(b, size):
                    turned += loadings[j, a] * factor[a, b]
                for a in range(b, size):
                    out[j, a * (a + 1) // 2 + b] = loadings[j, a] * turned_sum + turned * sums[i, a]


@compiled_in_place
def add_products(bounds: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add `left.T @ right` of each subject's rows to `out[subject]`."""
    for i in range(len(bounds) - 1):
        for j in range(bounds[i], bounds[i + 1]):
            row = right[j]
            for a in range(left.shape[1]):
                own, factor = out[i, a], left[j, a]
                for c in range(len(row)):
                    own[c] += factor * row[c]
