"""REML for an unstructured covariance, from sums over the subjects who came to the same visits.

With S a pattern's covariance and W its inverse, all that the loss needs of the data are the sums of
z_a z_b' over the pattern's subjects, where z_a is a row of the design and the value at visit a. The
design's part is the same for all of a screen's outcomes, and a step costs nothing for each subject.
It reaches the optimum of `reml.fit_covariance`, by the same average information.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmed._estimate.arithmetic.covariance import Covariance, lower_triangle
from xmed._estimate.arithmetic.reml import LeastSquares

_MOST_CELLS = 2**18  # of the design's sums
_MOST_STEPS, _SETTLED = 12, 1e-10
_LEAST_LEFT = 1e-3  # of a visit's variance by the earlier ones; less needs a careful search


@dataclass(frozen=True)
class Patterns:
    seen: np.ndarray  # [pattern, visit]
    counts: np.ndarray  # [pattern]
    readings: list[np.ndarray]  # for each pattern, [subject, visit]; -1 where it has none
    designs: list[np.ndarray]  # for each pattern, [subject, visit x column]
    products: np.ndarray  # [pattern, visit, visit, column, column]

    @classmethod
    def of(
        cls, owner: np.ndarray, visit: np.ndarray, n_visits: int, design: np.ndarray
    ) -> Patterns | None:
        """The arrays are along the readings. None if the patterns are too many to save work."""
        places, size = np.full((owner[-1] + 1, n_visits), -1), design.shape[1]
        places[owner, visit] = np.arange(len(owner))
        codes = (places >= 0) @ 2 ** np.arange(n_visits)
        _, first, which, counts = np.unique(codes, True, True, True)
        if len(counts) * (n_visits * size) ** 2 > _MOST_CELLS:
            return None
        padded = np.vstack([design, np.zeros(size)])
        readings = [places[which == at] for at in range(len(counts))]
        designs = [padded[own].reshape(len(own), -1) for own in readings]
        products = np.reshape([own.T @ own for own in designs], (-1, *(n_visits, size) * 2))
        return cls(places[first] >= 0, counts, readings, designs, products.swapaxes(2, 3).copy())

    def fit(
        self, values: np.ndarray, kept: np.ndarray, guess: np.ndarray
    ) -> tuple[Covariance, LeastSquares, np.ndarray] | None:
        """The covariance, the fit and `Step.extra_root`, from a `guess` at the coefficients.

        None unless plain steps soon reach a covariance that is far from singular.
        """
        (n_patterns, n_visits), size = self.seen.shape, len(guess)
        # Sums of what the guess leaves keep their precision under a steep trend.
        each = [
            np.append(values, 0)[own] - design.reshape(*own.shape, size) @ guess
            for own, design in zip(self.readings, self.designs, strict=True)
        ]
        squares = np.array([own.T @ own for own in each])
        cross = np.array([own.T @ design for own, design in zip(each, self.designs, strict=True)])
        cross = cross.reshape(n_patterns, n_visits, n_visits, size).swapaxes(1, 2)  # x_a y_b
        products, both = (
            self.products.reshape(-1, size**2),
            self.seen[:, None] & self.seen[..., None],
        )

        def left_by(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Sums of the design times the residuals, and of the residuals times themselves."""
            fitted = self.products.reshape(-1, size) @ coefficients
            with_design = cross - fitted.reshape(cross.shape)
            return with_design, squares - (cross @ coefficients).mT - with_design @ coefficients

        together = np.tensordot(self.counts, both, 1)
        if not together.all():
            return None
        covariance, gram = squares.sum(axis=0) / together, np.empty((size + 1,) * 2)
        rows, columns = lower_triangle(n_visits)
        entries = np.zeros((len(rows), n_visits, n_visits))
        entries[range(len(rows)), rows, columns] = entries[range(len(rows)), columns, rows] = 1
        for _ in range(_MOST_STEPS):
            try:
                factor = np.linalg.cholesky(covariance)
                inverse = np.linalg.inv(np.where(both, covariance, np.eye(n_visits))) * both
                gram[:-1, :-1] = (inverse.ravel() @ products).reshape(size, size)
                gram[-1, :-1] = gram[:-1, -1] = np.tensordot(inverse, cross, 3)
                gram[-1, -1] = np.vdot(inverse, squares)
                fit = LeastSquares.of(gram, kept)
                with_design, residuals = left_by(fit.coefficients)
                # REML adds the fitted means' own variance to the residuals'.
                expected = residuals + (products @ (fit.root @ fit.root.T).ravel()).reshape(
                    both.shape
                )
                slope = (self.counts[:, None, None] * inverse - inverse @ expected @ inverse).sum(0)
                gradient = np.tensordot(entries, slope, 2) / 2
                turned = (inverse @ entries[:, None] @ inverse).reshape(len(rows), -1)
                explained = turned @ with_design.reshape(-1, size) @ fit.root
                variates = (residuals @ inverse @ entries[:, None]).mT.reshape(len(rows), -1)
                root = np.linalg.cholesky((turned @ variates.T - explained @ explained.T) / 2)
                root = np.linalg.inv(root).T
            except np.linalg.LinAlgError:
                return None
            if (factor.diagonal() ** 2 < _LEAST_LEFT * covariance.diagonal()).any():
                return None
            if np.square(along := gradient @ root).sum() / 2 < _SETTLED:
                found = Covariance("unstructured", n_visits, factor[rows, columns])
                with_guess = np.eye(size + 1)
                with_guess[:-1, -1] = guess
                gram = with_guess.T @ gram @ with_guess
                fit = replace(fit, coefficients=fit.coefficients + guess, gram=gram)
                return found, fit, fit.root @ explained.T @ root
            covariance = covariance - np.tensordot(root @ along, entries, 1)
        return None
