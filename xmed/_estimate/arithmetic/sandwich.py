"""The CR2 sandwich, and Bell and McCaffrey's degrees of freedom, as sums over units.

A unit is a subject or a cluster. Rows are whitened, and turned so that the design is orthonormal.
The `directions` are orthonormal too, and span the contrasts that need degrees of freedom. A unit's
`information` is the cross-product of its rows along them, so all units' add up to the identity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmed._core import buffers
from xmed._core.compiled import compiled_any_order
from xmed._estimate.arithmetic.reml import LeastSquares
from xmed._study.arithmetic.blocks import products

_ALL_CORRECTED = 2000  # units
_MOST_LEFT_OUT = 0.02  # of a variance, by not correcting the lightest units for their leverage
_MOST_OVERLAPPING = 500  # units, whose overlap with each other counts in the degrees of freedom
_MOST_IN_SERIES, _SERIES_LEVERAGE = 20, 0.25  # of a subject: its readings, and their leverages
WHOLE = 1e-8  # a leverage this near to 1 leaves no residual


def lightest_corrected(n_units: Any, size: Any, n_directions: int) -> Any:
    """As a share of the information. Leverages add up to the `size` of the design, which bounds
    what the lighter units miss."""
    return np.where(
        n_units <= _ALL_CORRECTED, -1, _MOST_LEFT_OUT / np.maximum(size, 1) / n_directions
    )


def least_overlapping(n_units: Any) -> Any:
    """As a share of the information."""
    return np.where(n_units <= _MOST_OVERLAPPING, -1, 1 / _MOST_OVERLAPPING)


class UnitRows(NamedTuple):
    """These add up over a cluster's subjects."""

    scores: np.ndarray  # [unit, column]
    information: np.ndarray  # [unit, direction, direction]

    @property
    def shares(self) -> np.ndarray:
        return np.einsum("idd->i", self.information) / self.information.shape[1]

    def only(self, kept: np.ndarray) -> UnitRows:
        return UnitRows(self.scores[kept], self.information[kept])


class SandwichSums(NamedTuple):
    meat: np.ndarray
    information: np.ndarray  # less that of rows which fit themselves exactly
    squares: np.ndarray  # [contrast]: of the units' information on it
    joint_squares: float
    overlaps: list[np.ndarray]  # of the heaviest units, [unit, direction, column]
    largest: np.ndarray  # [contrast]: the largest square of a unit's score


@dataclass(frozen=True)
class Sandwich:
    fit: LeastSquares
    directions: np.ndarray  # [kept column, direction]; the joint test's come first
    n_joint: int
    contrasts: np.ndarray  # [contrast, direction], each of unit length
    n_units: int

    @classmethod
    def of(
        cls, fit: LeastSquares, spanning: np.ndarray, n_joint: int, contrasts: np.ndarray, n: int
    ) -> Sandwich:
        """`spanning` and `contrasts` are [any, column of the design]."""
        directions = np.linalg.qr((spanning @ fit.root).T)[0]
        along = contrasts @ fit.root @ directions
        return cls(fit, directions, n_joint, along / np.linalg.norm(along, axis=1)[:, None], n)

    def residuals(self, whitened: np.ndarray) -> np.ndarray:
        return whitened @ np.append(-self.fit.coefficients, 1)

    def unit_rows(self, bounds: np.ndarray, whitened: np.ndarray) -> UnitRows:
        """Of subjects. `whitened` is the design, and then the values."""
        along = whitened[:, :-1] @ (self.fit.root @ self.directions)
        scores = products(bounds, self.residuals(whitened)[:, None], whitened)[:, 0, :-1]
        return UnitRows(scores @ self.fit.root, products(bounds, along, along))

    def of_subjects(self, bounds: np.ndarray, whitened: np.ndarray) -> SandwichSums:
        rows, counts = self.unit_rows(bounds, whitened), np.diff(bounds)
        corrected = (shares := rows.shares) > lightest_corrected(
            self.n_units, *self.directions.shape
        )
        if not corrected.any():
            return self.uncorrected(rows)
        residuals, turned = (
            self.residuals(whitened),
            buffers.empty(len(whitened), len(self.directions)),
        )
        np.matmul(whitened[:, :-1], self.fit.root, out=turned)
        if (light := corrected & (shares < least_overlapping(self.n_units))).any():
            workspace = np.empty((_MOST_IN_SERIES + 3, _MOST_IN_SERIES))
            _correct_by_series(bounds, turned, residuals, light, rows.scores, workspace)
            corrected &= ~light
        if not corrected.any():
            return self.uncorrected(rows)
        parts: list[tuple[np.ndarray, ...]] = [(*rows.only(~corrected), self._no_overlaps)]
        for count in np.unique(counts[corrected]):
            own = bounds[:-1][corrected & (counts == count), None] + np.arange(count)
            if count > len(self.directions):
                each = whitened[own]
                parts.append(self._from_grams(each.transpose(0, 2, 1) @ each))
            else:
                each = turned[own]
                leverages, vectors = np.linalg.eigh(each @ each.mT)
                own_residuals = (residuals[own][:, None] @ vectors)[:, 0]
                parts.append(self._corrected(vectors.mT @ each, own_residuals, leverages))
        return self._summed(*map(np.concatenate, zip(*parts, strict=True)))

    def of_grams(self, grams: np.ndarray) -> SandwichSums:
        """From each unit's cross-products of its whitened rows."""
        return self._summed(*self._from_grams(grams))

    def uncorrected(self, rows: UnitRows) -> SandwichSums:
        return self._summed(*rows, self._no_overlaps)

    @property
    def _no_overlaps(self) -> np.ndarray:
        return np.empty((0, *self.directions.T.shape))

    def _from_grams(self, grams: np.ndarray) -> tuple[np.ndarray, ...]:
        root = self.fit.root
        scores = grams[:, :-1] @ np.append(-self.fit.coefficients, 1) @ root
        leverages, vectors = np.linalg.eigh(root.T @ grams[:, :-1, :-1] @ root)
        lengths = np.sqrt(leverages.clip(min=1e-30))
        residuals = (scores[:, None] @ vectors)[:, 0] / lengths
        return self._corrected(
            lengths[..., None] * vectors.transpose(0, 2, 1), residuals, leverages
        )

    def _corrected(
        self, rows: np.ndarray, residuals: np.ndarray, leverages: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """A unit's `rows` [unit, row, column] are orthogonal, with `leverages` as their squares."""
        has_residual = leverages < 1 - WHOLE
        inflation = has_residual / np.sqrt((1 - leverages).clip(min=WHOLE))
        along = rows @ self.directions * has_residual[..., None]
        information = along.transpose(0, 2, 1) @ along
        least = along.shape[2] * least_overlapping(self.n_units)
        heavy = np.einsum("idd->i", information) > least
        overlaps = (along * inflation[..., None])[heavy].transpose(0, 2, 1) @ rows[heavy]
        return ((inflation * residuals)[:, None] @ rows)[:, 0], information, overlaps

    def _summed(self, *parts: np.ndarray) -> SandwichSums:
        scores, information, overlaps = parts
        size, joint = self.directions.shape[1], information[:, : self.n_joint, : self.n_joint]
        pairs = (self.contrasts[:, :, None] * self.contrasts[:, None]).reshape(-1, size**2)
        shares = pairs @ information.reshape(-1, size**2).T
        own = self.contrasts @ (scores @ self.directions).T
        return SandwichSums(
            scores.T @ scores,
            information.sum(axis=0),
            np.einsum("ci,ci->c", shares, shares),
            np.square(joint).sum() + np.square(np.einsum("idd->i", joint)).sum(),
            [overlaps],
            np.abs(own).max(axis=1, initial=0) ** 2,
        )

    def covariance(self, sums: SandwichSums) -> np.ndarray:
        """Of the turned coefficients. Where no residual is left, the model's variance stands in."""
        unseen = np.eye(len(sums.information)) - sums.information
        return sums.meat + self.directions @ unseen @ self.directions.T

    def seen(self, sums: SandwichSums) -> np.ndarray:
        """[contrast]: the share of its variance that residuals measure."""
        return np.einsum("cd,de,ce->c", self.contrasts, sums.information, self.contrasts)

    def degrees_of_freedom(self, sums: SandwichSums) -> np.ndarray:
        """[contrast]"""
        overlaps = np.concatenate(sums.overlaps).transpose(1, 0, 2)
        squares = sums.squares.copy()
        for at, contrast in enumerate(self.contrasts if overlaps.size else ()):
            own = (contrast @ overlaps.reshape(len(contrast), -1)).reshape(overlaps.shape[1:])
            squares[at] += _between_units(own)
        return (self.seen(sums) ** 2 / squares.clip(min=1e-300)).clip(min=1)

    def joint_degrees_of_freedom(self, sums: SandwichSums) -> float:
        """Of the Wishart matrix that varies as much as the sandwich (Pustejovsky & Tipton)."""
        overlaps, size = np.concatenate(sums.overlaps)[:, : self.n_joint], self.n_joint
        n, total = len(overlaps), sums.joint_squares
        if n:
            total += _between_units(overlaps.reshape(n, -1))
            total -= np.square(overlaps @ overlaps.transpose(0, 2, 1)).sum()
            for one in range(size):
                later = overlaps[:, one:].transpose(1, 0, 2)
                if n < overlaps.shape[2]:
                    cross = overlaps[:, one] @ later.transpose(0, 2, 1)
                else:
                    cross = overlaps[:, one].T @ later
                traces = np.einsum("sij,sji->s", cross, cross)
                total += 2 * traces.sum() - traces[0]
        return size * (size + 1) / max(total, 1e-300)


def _between_units(rows: np.ndarray) -> float:
    """The sum of the squared products of different rows."""
    gram = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    own = np.einsum("ij,ij->i", rows, rows)
    return float(np.vdot(gram, gram) - own @ own)


@compiled_any_order
def _correct_by_series(
    bounds: np.ndarray,
    turned: np.ndarray,
    residuals: np.ndarray,
    chosen: np.ndarray,
    scores: np.ndarray,
    workspace: np.ndarray,
) -> None:
    """Add to the `chosen` subjects' scores the terms of (I - H)^(-1/2) = I + H/2 + 3 H^2/8 + ...

    That is many times quicker than H's eigenvectors. A subject for whom it would be slow is
    no longer `chosen`.
    """
    term, following, added = workspace[-3], workspace[-2], workspace[-1]
    for i in range(len(chosen)):
        start, count, trace = bounds[i], bounds[i + 1] - bounds[i], 0.0
        for a in range(count if chosen[i] and count <= _MOST_IN_SERIES else 0):
            for b in range(a + 1):
                product = 0.0
                for c in range(turned.shape[1]):
                    product += turned[start + a, c] * turned[start + b, c]
                workspace[a, b] = workspace[b, a] = product
            trace += workspace[a, a]
            term[a], added[a] = residuals[start + a], 0.0
        if not 0 < trace < _SERIES_LEVERAGE:
            chosen[i] = False
            continue
        power, left = 0, trace
        while left > 1e-14:
            power, left = power + 1, left * trace
            for a in range(count):
                product = 0.0
                for b in range(count):
                    product += workspace[a, b] * term[b]
                following[a] = product * (1 - 0.5 / power)
            for a in range(count):
                term[a] = following[a]
                added[a] += following[a]
        for a in range(count):
            for c in range(turned.shape[1]):
                scores[i, c] += added[a] * turned[start + a, c]
