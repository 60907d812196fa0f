"""From the fitted model to its table, joint test, adjusted means and curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from xmed._estimate.arithmetic import inference
from xmed._estimate.arithmetic.inference import band_confidence, critical_value, dunnett, t_pvalue
from xmed._estimate.arithmetic.sandwich import Sandwich, SandwichSums
from xmed._estimate.passes import FittedModel
from xmed._estimate.readings import ModelData
from xmed._estimate.result import Contrast, Curves, EstimateRow, JointTest, Means
from xmed._study.arithmetic.blocks import effective_sizes

Summary = Literal["average", "slope", "at"]
_AVERAGE, _SLOPE, _FIRST_TIME = 0, 1, 2  # among an exposure term's contrasts


@dataclass(frozen=True)
class Estimands:
    """The contrasts of the coefficients that are wanted."""

    effects: np.ndarray  # [exposure's term, the average, the slope and the grid, column]
    between: np.ndarray  # [exposure's term, column]; none if they cannot be estimated

    @classmethod
    def of(cls, data: ModelData, model: FittedModel) -> Estimands:
        design, schedule = model.design, data.schedule
        sums = model.moments.compared
        if schedule.scheduled:
            lags = schedule.compared_visits - schedule.compared[0]
            powers = np.array([np.ones(len(lags)), lags])
            course = design.course(design.basis(schedule.compared_visits))
            sums = powers @ np.hstack([powers.T, course])
        average = slope = sums[0, 2:] / sums[0, 0]
        if len(average) > 1:
            mean = sums[0, 1] / sums[0, 0]
            slope = (sums[1, 2:] - mean * sums[0, 2:]) / (sums[1, 1] - mean * sums[1, 0])
        at = design.course(design.basis(data.grid.clip(*schedule.compared)))
        between = np.empty((0, design.size))
        if design.exposure.changes and model.fit.can_estimate(design.between(model.moments)):
            between = design.between(model.moments)
        return cls(design.effects(np.vstack([average, slope, at])), between)

    @property
    def contrasts(self) -> np.ndarray:
        return np.vstack([*self.effects, self.between])

    def sandwich(self, model: FittedModel, n_units: int) -> Sandwich:
        size = model.design.n_effects
        spanning = np.vstack([np.eye(model.design.size)[-size:], self.between])
        return Sandwich.of(model.fit, spanning, size, self.contrasts, n_units)


@dataclass(frozen=True)
class Summaries:
    data: ModelData
    model: FittedModel
    estimands: Estimands
    sandwich: Sandwich
    sums: SandwichSums

    def _estimated(self, contrasts: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """Their estimates and covariance."""
        fit = self.model.fit
        turned, extra_root = contrasts @ fit.root, contrasts @ self.model.extra_root
        covariance = turned @ self.sandwich.covariance(self.sums) @ turned.T
        # Where every residual is zero, as at a visit with no event, the model's variance stands in.
        modelled = np.square(turned).sum(axis=1)
        covariance += np.diag(modelled * (covariance.diagonal() < 1e-10 * modelled))
        return unit * contrasts @ fit.coefficients, unit**2 * (
            covariance + extra_root @ extra_root.T
        )

    @cached_property
    def _effects(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimands' estimates, covariance and degrees of freedom."""
        design = self.model.design
        found = self._estimated(self.estimands.contrasts, design.unit / design.exposure.scale)
        df = self.sandwich.degrees_of_freedom(self.sums) * self.data.df_share
        return *found, df.clip(min=1)

    @property
    def df(self) -> np.ndarray:
        return self._effects[2]

    @property
    def places(self) -> np.ndarray:
        """[exposure's term, summary]: among the estimands' contrasts."""
        shape = self.estimands.effects.shape[:2]
        return np.arange(np.prod(shape)).reshape(shape)

    @property
    def contrasts(self) -> list[Contrast]:
        exposure = self.model.design.exposure
        groups: list[int | None] = [*exposure.groups] or [None]
        first = [Contrast(group, "within" if exposure.changes else "subjects") for group in groups]
        return first + [
            Contrast(group, "between") for group in groups if len(self.estimands.between)
        ]

    @property
    def _table_places(self) -> np.ndarray:
        return np.searchsorted(self.data.grid, self.data.times)

    def rows(self) -> list[EstimateRow]:
        places = self.places
        rows = self._rows(places[:, _AVERAGE], 0, "average")
        if self.model.design.course_terms > 1:
            rows += self._rows(places[:, _SLOPE], 0, "slope")
            for at, time in zip(self._table_places, self.data.times, strict=True):
                rows += self._rows(places[:, _FIRST_TIME + at], 0, "at", time)
        if n_between := len(self.estimands.between):
            rows += self._rows(places.size + np.arange(n_between), len(places), "average")
        return sorted(rows, key=lambda row: row.contrast)

    def _rows(
        self, places: np.ndarray, first: int, summary: Summary, time: float = np.nan
    ) -> list[EstimateRow]:
        """One summary for each of the groups, whose contrasts are numbered from `first`."""
        estimates, covariance, df = self._effects
        estimates, covariance, df = (
            estimates[places],
            covariance[np.ix_(places, places)],
            df[places],
        )
        errors, confidence = np.sqrt(covariance.diagonal()), self.data.settings.confidence
        plain = critical_value(df, confidence), t_pvalue(estimates / errors, df)
        adjusted = plain
        if len(places) > 1:
            adjusted = dunnett(estimates / errors, df, covariance, confidence)
        (low, high), wider = (
            estimates + np.outer([-1, 1], c * errors) for c, _ in (plain, adjusted)
        )
        numbers = np.array(
            [estimates, errors, low, high, df, plain[1], *wider, adjusted[1]]
        ).T.tolist()
        return [
            EstimateRow(first + at, summary, float(time), *own) for at, own in enumerate(numbers)
        ]

    def joint_test(self) -> JointTest | None:
        # These contrasts are uncorrelated under the model, so the covariance is well scaled.
        fit, size = self.model.fit, self.model.design.n_effects
        contrasts = np.zeros((size, len(fit.root)))
        contrasts[:, -size:] = np.linalg.inv(fit.root[-size:, -size:])
        wishart_df = self.sandwich.joint_degrees_of_freedom(self.sums) * self.data.df_share
        found = inference.joint_test(*self._estimated(contrasts, 1.0), wishart_df)
        return found and JointTest(*found)

    @property
    def exposure_mean(self) -> float:
        design, moments = self.model.design, self.model.moments
        mean = moments.terms[0] / design.total_weight(moments)
        return (
            np.nan
            if design.exposure.groups
            else design.exposure.centre + design.exposure.scale * mean
        )

    def means(self, places: np.ndarray | None = None) -> Means:
        """At these places in the grid; by default, at the table's times."""
        data, design, schedule = self.data, self.model.design, self.data.schedule
        places = self._table_places if places is None else places
        times, subjects = data.grid[places], data.census.followed[:, places]
        if schedule.attendance is not None:
            subjects = schedule.attendance.subjects[:, np.searchsorted(schedule.visits, times)]
        levels = (
            np.arange(len(subjects)) if design.exposure.groups else np.array([self.exposure_mean])
        )
        rows = design.means(times.clip(*schedule.compared), levels, self.model.moments)
        means, covariances = zip(*(self._estimated(own, design.unit) for own in rows), strict=True)
        mean, errors = (
            design.centre + np.array(means),
            np.sqrt([each.diagonal() for each in covariances]),
        )
        units = np.minimum(subjects, data.units_in_groups[:, None])
        kept = (effective_sizes(data.weights) / data.weights[0]).min() * data.df_share
        df = (np.minimum(units, kept * subjects) - 1).clip(min=1)
        margin = errors * critical_value(df, data.settings.confidence)
        return Means(times, mean, mean - margin, mean + margin, subjects)

    def curves(self) -> Curves | None:
        if len(self.data.grid) < 2:
            return None
        (estimates, covariance, df), places = self._effects, self.places[:, _FIRST_TIME:]
        confidence, errors = self.data.settings.confidence, np.sqrt(covariance.diagonal())
        together = [band_confidence(covariance[np.ix_(at, at)], confidence) for at in places]
        margin, band = (
            errors[places] * critical_value(df[places], level)
            for level in (confidence, np.array(together)[:, None])
        )
        means, middle = self.means(np.arange(len(self.data.grid))), estimates[places]
        return Curves(means, middle, middle - margin, middle + margin, middle - band, middle + band)
