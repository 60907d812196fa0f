"""The estimate as its definition reads, with one dense matrix over all the readings.

A table has the columns id, t and z. Nothing here is shared with the package.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular
from scipy.optimize import minimize


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def natural(knots):
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def subject_weights(table):
    return 1 / table.groupby("id")["t"].transform("size").to_numpy()


def smooth_terms(table, n_trend, n_course):
    """The trend's columns, the course as a function of time, and each reading's rank of time."""
    mass = pd.Series(subject_weights(table)).groupby(table["t"].to_numpy()).sum()
    mass.iloc[[0, -1]] += 1e-3
    times, ranks = mass.index.to_numpy(), (mass.cumsum() - mass / 2).to_numpy()
    ranks = (ranks - ranks[0]) / (ranks[-1] - ranks[0])

    def quantiles(count):
        return np.unique([np.abs(ranks - level).argmin() for level in np.linspace(0, 1, count)])

    middle = (np.median(times[quantiles(17)[1:-1]]) - times[0]) / np.ptp(times)
    wanted = np.clip(middle, 0.25, 0.75)

    def clock(time):  # multiplies the odds of the share of time that has passed
        share = (time - times[0]) / np.ptp(times)
        passed = share * wanted * (1 - middle)
        return passed / (passed + (1 - share) * (1 - wanted) * middle)

    places, own = clock(times), clock(table["t"].to_numpy())
    knots = np.interp(np.linspace(0, 2, n_course), places + ranks, places)
    trend = natural(np.union1d(places[quantiles(n_trend)], knots))(own)
    rank = np.interp(own, places[quantiles(17)], ranks[quantiles(17)])
    return trend, lambda time: natural(knots)(clock(time)), rank


def triangle(entries):
    size = int(np.sqrt(2 * len(entries)))
    factor = np.zeros((size, size))
    factor[np.tril_indices(size)] = entries
    return factor @ factor.T


def unstructured(table):
    """The covariance as a function of its parameters, a first guess at them, and any penalty."""
    visits, together = dummies(table["t"]), same(table["id"])
    start = np.eye(visits.shape[1])[np.tril_indices(visits.shape[1])]
    return lambda theta: visits @ triangle(theta) @ visits.T * together, start, lambda _: 0


def smooth(table, rank):
    random, together = natural([0, 0.5, 1])(rank), same(table["id"])
    lags = np.abs(np.subtract.outer(rank, rank))

    def covariance(theta):
        serial = theta[7] ** 2 * np.exp(-lags / np.exp(theta[8]))
        noise = theta[6] ** 2 * np.eye(len(rank))
        return (random @ triangle(theta[:6]) @ random.T + serial) * together + noise

    start = np.array([0.7, 0.5, 0.4, 0.5, 0.2, 0.4, 0.5, 0.5, -2])
    return covariance, start, lambda theta: ((theta[8] - np.log(0.15)) / 1.5) ** 2 / 2


class Literal:
    """GLS under the covariance that REML picks, with CR2 over `units`."""

    def __init__(self, design, values, model, units):
        self.design, self.values, (self.covariance, start, penalty) = design, values, model
        self.theta = minimize(lambda at: self.loss(at) + penalty(at), start, tol=1e-4).x
        x, y, _ = self.whitened(self.theta)
        self.bread = np.linalg.inv(x.T @ x)
        self.beta = self.coefficients(self.theta)
        self.leaves, self.residuals = np.eye(len(y)) - x @ self.bread @ x.T, y - x @ self.beta
        self.members = dummies(units)
        values, vectors = np.linalg.eigh(self.leaves * same(units))
        self.inflated = (vectors / np.sqrt(values)) @ vectors.T @ x @ self.bread

    def whitened(self, theta):
        factor = np.linalg.cholesky(self.covariance(theta))
        both = solve_triangular(factor, np.column_stack([self.design, self.values]), lower=True)
        return both[:, :-1], both[:, -1], 2 * np.log(factor.diagonal()).sum()

    def coefficients(self, theta):
        x, y, _ = self.whitened(theta)
        return np.linalg.solve(x.T @ x, x.T @ y)

    def loss(self, theta):
        x, y, log_determinant = self.whitened(theta)
        left = y - x @ np.linalg.solve(x.T @ x, x.T @ y)
        return (log_determinant + np.linalg.slogdet(x.T @ x)[1] + left @ left) / 2

    def wobble(self):
        """What the error of the covariance's parameters adds to the coefficients' covariance."""
        steps, covariance = 1e-5 * np.eye(len(self.theta)), self.covariance(self.theta)

        def slopes(of):
            return (
                np.array([of(self.theta + step) - of(self.theta - step) for step in steps]) / 2e-5
            )

        divided = np.linalg.solve(covariance, self.values - self.design @ self.beta)
        variates = np.linalg.solve(
            np.linalg.cholesky(covariance), (slopes(self.covariance) @ divided).T
        )
        moves = slopes(self.coefficients)
        return moves.T @ np.linalg.solve(variates.T @ self.leaves @ variates / 2, moves)

    def sandwich(self):
        scores = self.members.T @ (self.inflated * self.residuals[:, None])
        return scores.T @ scores

    def _on_errors(self, contrast):
        """[reading, unit]: each unit's score as a function of the whitened errors."""
        return self.leaves @ (self.members * (self.inflated @ contrast)[:, None])

    def summary(self, contrast, covariance):
        """The estimate, its error, and Bell and McCaffrey's degrees of freedom."""
        weights = np.linalg.svd(self._on_errors(contrast), compute_uv=False) ** 2
        df = weights.sum() ** 2 / (weights**2).sum()
        return contrast @ self.beta, np.sqrt(contrast @ covariance @ contrast), df

    def joint_pvalue(self, contrasts, covariance):
        """Pustejovsky and Tipton's approximate Hotelling test."""
        contrasts = np.linalg.solve(
            np.linalg.cholesky(contrasts @ self.bread @ contrasts.T), contrasts
        )
        parts, q = [self._on_errors(each) for each in contrasts], len(contrasts)
        variance = sum(
            ((a.T @ b) * (b.T @ a) + (a.T @ a) * (b.T @ b)).sum() for a in parts for b in parts
        )
        eta, estimates = q * (q + 1) / variance, contrasts @ self.beta
        wald = estimates @ np.linalg.solve(contrasts @ covariance @ contrasts.T, estimates)
        return stats.f.sf(wald * (eta - q + 1) / (eta * q), q, eta - q + 1)
