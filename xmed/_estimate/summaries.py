"""From the fitted model to its table, joint test, adjusted means and curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmed._estimate.arithmetic import inference
from xmed._estimate.arithmetic.inference import (
    band_confidence,
    critical_value,
    difference_skewness,
    dunnett,
    interval_ends,
    steadied,
    t_pvalue,
    variance_drift,
)
from xmed._estimate.arithmetic.sandwich import Sandwich, SandwichSums
from xmed._estimate.arithmetic.times import spread_of_times
from xmed._estimate.design import visits_without_events
from xmed._estimate.linked import standardised
from xmed._estimate.passes import FittedModel, Residuals, cluster_scores, fitting_sample, skewness
from xmed._estimate.readings import ModelData
from xmed._estimate.result import (
    Contrast,
    Curves,
    EstimateRow,
    GroupSlopes,
    JointTest,
    Means,
    Summary,
)
from xmed._study.arithmetic.blocks import effective_sizes

_AVERAGE, _SLOPE, _FIRST_TIME = 0, 1, 2  # among an exposure term's contrasts
# For each summary and its time, if it has one: the contrasts' places among the estimates.
RowPlaces = dict[tuple[Summary, float | None], np.ndarray]


@dataclass(frozen=True)
class Estimands:
    """The contrasts of the coefficients that are wanted."""

    effects: np.ndarray  # [exposure's term, the average, the slope and the grid, column]
    between: np.ndarray  # [exposure's term, column]; none if they cannot be estimated

    @classmethod
    def of(cls, data: ModelData, model: FittedModel) -> Estimands:
        design, schedule = model.design, data.schedule
        sums = model.moments.compared
        if len(times := np.array(data.settings.over or schedule.compared_visits)):
            powers = np.array([np.ones(len(times)), times - schedule.compared[0]])
            course = design.course(design.basis(times))
            sums = powers @ np.hstack([powers.T, course])
        average = slope = sums[0, 2:] / sums[0, 0]
        if len(average) > 1 and len(times) != 1:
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


class Estimates(NamedTuple):
    """Of some contrasts, from which rows and curves are picked by their places."""

    values: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    confidence: float
    drift: np.ndarray  # see `inference.steadied`

    def rows(
        self, places: np.ndarray, first: int, summary: Summary, time: float | None = None
    ) -> list[EstimateRow]:
        """One summary for each of the groups, whose contrasts are numbered from `first`."""
        values, df, drift = self.values[places], self.df[places], self.drift[places]
        covariance = self.covariance[np.ix_(places, places)]
        errors = np.sqrt(covariance.diagonal())
        statistics = steadied(values / errors, drift)
        plain = adjusted = critical_value(df, self.confidence), t_pvalue(statistics, df)
        if len(places) > 1:
            adjusted = dunnett(statistics, df, covariance, self.confidence)
        ends, wider = (values + errors * interval_ends(c, drift) for c, _ in (plain, adjusted))
        numbers = np.array([values, errors, *ends, df, plain[1], *wider, adjusted[1]]).T.tolist()
        when = np.nan if time is None else time
        return [EstimateRow(first + at, summary, when, *own) for at, own in enumerate(numbers)]

    def curves(self, places: np.ndarray, means: Means) -> Curves:
        """`places` is [contrast, time]."""
        values, covariance, df, confidence, drift = self
        together = [band_confidence(covariance[np.ix_(at, at)], confidence) for at in places]
        middle, errors = values[places], np.sqrt(covariance.diagonal())[places]
        ends, band = (
            middle + errors * interval_ends(critical_value(df[places], level), drift[places])
            for level in (confidence, np.array(together)[:, None])
        )
        return Curves(means, middle, *ends, *band)


def subjects_at(data: ModelData, times: np.ndarray) -> np.ndarray:
    """[group, time]: those seen at each visit, or else followed until then."""
    if (attendance := data.schedule.attendance) is None:
        return data.census.followed[:, np.searchsorted(data.grid, times)]
    return attendance.subjects[:, np.searchsorted(data.schedule.visits, times)]


@dataclass(frozen=True)
class Summaries:
    data: ModelData
    model: FittedModel
    estimands: Estimands
    sandwich: Sandwich
    sums: SandwichSums
    residuals: Residuals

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
    def estimates(self) -> Estimates:
        design = self.model.design
        found = self._estimated(self.estimands.contrasts, design.unit / design.exposure.scale)
        if design.population and len(design.population.modifying):
            found = found[0], found[1] + self._population_covariance()
        df = self.sandwich.degrees_of_freedom(self.sums) * self.data.df_share
        drift = np.pad(variance_drift(self._skewness().ravel()), (0, len(self.estimands.between)))
        return Estimates(*found, df.clip(min=1), self.data.settings.confidence, drift)

    def _skewness(self) -> np.ndarray:
        """[exposure's term, summary]: of the estimates, from all groups' residuals together.

        A slope or a change within subjects has as many readings added as subtracted, and so none.
        """
        data, exposure, found = self.data, self.model.design.exposure, np.zeros(self.places.shape)
        if exposure.changes or data.settings.scale.link:
            return found
        everyone = data.census.subjects[:, None]
        sizes = np.hstack([everyone, everyone, subjects_at(data, data.grid)]).clip(min=1)
        sizes = sizes * (effective_sizes(data.weights) / data.weights[0])[:, None]
        if exposure.groups:
            found[:] = difference_skewness(sizes[exposure.groups], sizes[data.roles.reference])
        else:
            amounts = exposure.columns(data.sample.exposure[data.sample.bounds[:-1]])[:, 0]
            found[:] = skewness(np.vander(amounts, 4, increasing=True).sum(axis=0)) / np.sqrt(sizes)
        found[:, _AVERAGE] *= skewness(self.residuals.of_subjects)
        found[:, _SLOPE] = 0
        found[:, _FIRST_TIME:] *= skewness(self.residuals.powers)
        return found

    def _population_covariance(self) -> np.ndarray:
        """Of the effects, from the sampling error of the covariates that they are averaged over."""
        design, times = self.model.design, self.data.grid.clip(*self.data.schedule.compared)
        errors = design.unit * design.population_errors(times, self.model.fit.coefficients)
        # The average and the slope of what varies over time, as near as the grid gives them.
        summaries = np.linalg.pinv(design.course(design.basis(times)))
        size = design.course_terms
        over_time = self.estimands.effects[0, :, -design.n_effects :][:, :size] @ summaries
        roots = np.concatenate(over_time @ (errors[1:] - errors[0]))
        return roots @ roots.T

    @property
    def df(self) -> np.ndarray:
        return self.estimates.df

    @property
    def allows_for_skew(self) -> bool:
        return bool(self.estimates.drift.any())

    @cached_property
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

    @cached_property
    def row_places(self) -> RowPlaces:
        data = self.data
        found: RowPlaces = {("average", None): self.places[:, _AVERAGE]}
        if self.model.design.course_terms > 1:
            if len(data.settings.over or ()) != 1:
                found["slope", None] = self.places[:, _SLOPE]
            times = data.times[: 0 if data.settings.in_screen and not data.shows_times else None]
            for at, time in zip(np.searchsorted(data.grid, times), times, strict=True):
                found["at", float(time)] = self.places[:, _FIRST_TIME + at]
        return found

    def cluster_moves(self, places: np.ndarray) -> np.ndarray:
        """[cluster, place]: in proportion to how far each moves these estimates."""
        root = self.model.fit.root
        carried = root @ (self.estimands.contrasts[places] @ root).T
        return cluster_scores(self.data, self.model, carried)

    def rows(self) -> list[EstimateRow]:
        places, keys = self.places, self.row_places.items()
        rows = [row for key, own in keys for row in self.estimates.rows(own, 0, *key)]
        if n_between := len(self.estimands.between):
            rows += self.estimates.rows(places.size + np.arange(n_between), len(places), "average")
        return sorted(rows, key=lambda row: row.contrast)

    def joint_test(self) -> JointTest | None:
        # These contrasts are uncorrelated under the model, so the covariance is well scaled.
        fit, size = self.model.fit, self.model.design.n_effects
        contrasts = np.zeros((size, len(fit.root)))
        contrasts[:, -size:] = np.linalg.inv(fit.root[-size:, -size:])
        wishart_df = self.sandwich.joint_degrees_of_freedom(self.sums) * self.data.df_share
        values, covariance, *_, drift = self.estimates
        at = self.places[:, _AVERAGE]
        averages = values[at] / np.sqrt(covariance[at, at])
        from_skew = (averages**2 - steadied(averages, drift[at]) ** 2).max()
        found = inference.joint_test(*self._estimated(contrasts, 1.0), wishart_df, from_skew)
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

    @cached_property
    def _steeper(self) -> np.ndarray:
        """[group]: by what share its own slope on the covariates exceeds the overlap's common one.

        Its mean's error then goes with that of the population's covariates.
        """
        design, coefficients = self.model.design, self.model.fit.coefficients
        sample = fitting_sample(self.data, design)
        columns = design.rows(sample).columns / sample.root_weights[:, None]
        own = slice(design.columns["covariates"].start, design.columns["level means"].stop)
        predicted, left = columns[:, own] @ coefficients[own], columns @ np.append(-coefficients, 1)
        slopes = np.zeros(len(self.data.roles.labels))
        for group in np.unique(sample.exposure).astype(int):
            weights = sample.weights * (sample.exposure == group)
            centred = predicted - np.average(predicted, weights=weights)
            slopes[group] = weights * centred @ left / (weights @ centred**2 + 1e-12)
        return slopes.clip(-1, 1)

    def means(self, times: np.ndarray | None = None) -> Means:
        """At these times of the grid; by default, at the table's."""
        data, design, schedule = self.data, self.model.design, self.data.schedule
        times = data.times if times is None else times
        subjects = subjects_at(data, times)
        levels = (
            np.arange(len(subjects)) if design.exposure.groups else np.array([self.exposure_mean])
        )
        rows = design.means(times.clip(*schedule.compared), levels, self.model.moments)
        if data.settings.scale.link:
            return self._linked_means(times, rows, subjects)
        means, covariances = zip(*(self._estimated(own, design.unit) for own in rows), strict=True)
        mean, variances = design.centre + np.array(means), np.diagonal(covariances, 0, 1, 2)
        # With one slope for all groups, the fit can miss the overlap where the effect varies.
        weight, missed = self.residuals.in_overlap
        mean += design.unit * missed / (weight or 1)
        moves = design.population_errors(
            times.clip(*schedule.compared), self.model.fit.coefficients
        )
        terms = (design.exposure.columns(levels) @ np.arange(1, len(moves))).astype(int)
        sampling = np.square(design.unit * moves[terms]).sum(axis=-1)
        if weight and design.exposure.groups and data.shows_times:
            sampling *= (1 + 2 * self._steeper[:, None]).clip(min=0)
        return self._with_intervals(times, mean, np.sqrt(variances + sampling), subjects)

    def _linked_means(self, times: np.ndarray, rows: np.ndarray, subjects: np.ndarray) -> Means:
        mean, gradients, sampling = standardised(self.data, self.model, rows)
        variances = [self._estimated(own, 1.0)[1].diagonal() for own in gradients]
        return self._with_intervals(times, mean, np.sqrt(variances + sampling), subjects)

    def _with_intervals(
        self, times: np.ndarray, mean: np.ndarray, errors: np.ndarray, subjects: np.ndarray
    ) -> Means:
        margin = self._margins(errors, subjects)
        return Means(times, mean, mean - margin, mean + margin, subjects)

    def _margins(self, errors: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """Both are [group, any]."""
        data = self.data
        units = np.minimum(subjects, data.units_in_groups[:, None])
        kept = (effective_sizes(data.weights) / data.weights[0]).min() * data.df_share
        df = (np.minimum(units, kept * subjects) - 1).clip(min=1)
        return errors * critical_value(df, data.settings.confidence)

    def slopes(self) -> GroupSlopes | None:
        """Of the straight line through each group's means. They differ by the table's slopes."""
        data, design, reference = self.data, self.model.design, self.data.roles.reference
        if reference is None or design.exposure.changes or design.course_terms == 1:
            return None
        if design.linearised and len(visits_without_events(data)):
            return None
        times = data.schedule.compared_visits
        times = times if len(times) else spread_of_times(data.sample, *data.schedule.compared)
        if not np.ptp(times):
            return None
        line = (times - times.mean()) / (len(times) * times.var())
        first = line @ design.means(times, np.array([reference]), self.model.moments)[0]
        contrasts = first + np.insert(self.estimands.effects[:, _SLOPE], reference, 0, axis=0)
        values, covariance = self._estimated(contrasts, design.unit)
        moves = line @ design.population_errors(times, self.model.fit.coefficients)
        sampling = np.square(design.unit * moves).sum(axis=-1)
        errors = np.sqrt(covariance.diagonal() + np.insert(sampling[1:], reference, sampling[0]))
        # A slope rests on those who stayed for a while.
        middle = data.times[[len(data.times) // 2]]
        margins = self._margins(errors[:, None], subjects_at(data, middle))[:, 0]
        return GroupSlopes(values, errors, values - margins, values + margins)

    def curves(self) -> Curves | None:
        if len(self.data.grid) < 2:
            return None
        return self.estimates.curves(self.places[:, _FIRST_TIME:], self.means(self.data.grid))
