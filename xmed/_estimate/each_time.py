"""The estimate with `at="each"`: every time of a shared schedule is compared on its own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from xmed._core.errors import InputError, NotTestableError
from xmed._core.jobs import Memo
from xmed._estimate.arithmetic import each_time as arithmetic
from xmed._estimate.arithmetic.design import ModelDesign
from xmed._estimate.arithmetic.each_time import Fits, Regressions, evidence, share_reaching
from xmed._estimate.arithmetic.inference import (
    critical_value,
    difference_skewness,
    interval_ends,
    steadied,
    variance_drift,
)
from xmed._estimate.arithmetic.reml import LeastSquares
from xmed._estimate.design import choose_design
from xmed._estimate.passes import require_estimable, skewness
from xmed._estimate.readings import ModelData, checked_readings
from xmed._estimate.result import Contrast, Curves, EstimateRow, JointTest, Means, Summary
from xmed._estimate.scale import LINEAR
from xmed._estimate.settings import EstimateSettings
from xmed._estimate.summaries import Estimates
from xmed._study.arithmetic.blocks import Block, effective_sizes, inverse, variance_sizes
from xmed._study.roles import Roles
from xmed._study.selection import Selection
from xmed._study.study import Study
from xmed._study.subjects import Subjects

MOST_VALUES = 2**24  # of one outcome: its subjects, times the times
_MOST_DRAWN = 2**27  # subjects, times the resamples
_CELLS_IN_TILE = 2**21
_BY_TIME = "Leave out at='each' (--at each)"

# Why a time has no estimate, by its code.
REASONS = (
    "",
    "Too few subjects have a reading then.",
    "The readings then are equal within groups, or follow from the covariates.",
)


def require_fixed_roles(roles: Roles) -> None:
    if (
        changing := [each.name for each in roles.changing]
        + [roles.name] * roles.exposure_by_reading
    ):
        raise InputError(
            f"{changing[0]!r} has a value for each reading, but comparing each time on its own "
            f"needs one for each subject. {_BY_TIME}."
        )


@dataclass(frozen=True)
class Resamples:
    """The same for every outcome, since they are drawn for all of the cohort's subjects."""

    seed: int
    count: int
    n_units: int
    groups: np.ndarray | None  # [rank]; None unless they may be permuted
    order: list[int]  # of the groups, from the reference on

    @classmethod
    def of(cls, subjects: Subjects, roles: Roles, seed: int, count: int) -> Resamples:
        n, groups = len(subjects.group), None
        if n * count > _MOST_DRAWN:
            raise InputError(
                f"{count:,} resamples of {n:,} subjects are too many to hold. {_BY_TIME}, or in a "
                f"screen give n_resamples (--resamples) of at most {_MOST_DRAWN // n:,}."
            )
        if roles.reference is not None and not (roles.adjusts or roles.cluster):
            groups = subjects.group[
                slice(None) if subjects.id_rank is None else inverse(subjects.id_rank)
            ]
        order = sorted(range(len(roles.labels)), key=lambda group: group != roles.reference)
        return cls(seed, count, roles.cluster.n_levels if roles.cluster else n, groups, order)

    @cached_property
    def signs(self) -> np.ndarray:
        """[unit, resample]"""
        rng = np.random.default_rng([self.seed, 0])
        return 2 * rng.integers(2, size=(self.n_units, self.count), dtype=np.int8) - 1

    @cached_property
    def labels(self) -> np.ndarray:
        """[rank, resample]"""
        assert self.groups is not None
        rng, labels = (
            np.random.default_rng([self.seed, 1]),
            self.groups[:, None].repeat(self.count, 1),
        )
        labels[self.groups >= 0] = rng.permuted(labels[self.groups >= 0], axis=0)
        return labels

    @property
    def kind(self) -> str:
        return "random signs" if self.groups is None else "permutations and random signs"


@dataclass(frozen=True)
class Panel:
    """Who was seen when, and the design of those subjects. It owes nothing to the values."""

    times: np.ndarray
    places: tuple[np.ndarray, np.ndarray]  # of each reading: its time, and its subject
    seen: np.ndarray  # [time, subject]; of a matched set, everyone or no one
    subjects: Block  # with a made-up reading each, and in order of their clusters
    data: ModelData  # of those readings
    design: ModelDesign
    fit: LeastSquares  # whose root makes the design orthonormal
    resamples: Resamples
    regressions: Memo  # the last that were made
    memo: Memo

    @classmethod
    def of(
        cls,
        study: Study,
        selection: Selection,
        readings: Block,
        settings: EstimateSettings,
        resamples: Resamples,
    ) -> Panel:
        roles, n = study.roles, len(readings.counts)
        times, when = np.unique(readings.times, return_inverse=True)
        if len(when) < 2 * len(times):
            raise NotTestableError(
                f"The subjects share no schedule: {len(when):,} readings lie at {len(times):,} "
                f"times. Give the planned visit as the time. Or {_BY_TIME.lower()}."
            )
        if n * len(times) > MOST_VALUES:
            raise NotTestableError(
                f"{n:,} subjects at {len(times):,} times are too many to compare time by time; the "
                f"limit is {MOST_VALUES:,} in all. Narrow the domain, or {_BY_TIME.lower()}."
            )
        order = np.lexsort((readings.rank, readings.cluster))
        places, seen = (when, inverse(order)[readings.owner]), np.zeros((len(times), n), bool)
        seen[places] = True
        if np.count_nonzero(seen) < len(when):
            [time] = settings.texts(times[(np.bincount(when) > seen.sum(axis=1)).argmax()])
            raise NotTestableError(
                f"A subject has several readings at time {time}. Average them, or "
                f"{_BY_TIME.lower()}."
            )
        first = readings.bounds[:-1][order]
        made_up = np.ones(n, np.int64), np.zeros(n), np.arange(n) ** 0.5, readings.exposure[first]
        own = (getattr(readings, name)[order] for name in ("fixed", "cluster", "rank", "weight"))
        subjects = Block(*made_up, np.empty((n, 0)), np.empty((n, 0)), *own)
        if roles.pairs:
            used = study.subjects.by_id(selection.counts > 0)
            sets = np.unique(study.matched_sets()[used], return_inverse=True)[1]
            sets = sets[inverse(np.argsort(subjects.rank))]
            sizes = np.zeros((sets.max() + 1, len(times)), np.int8)
            np.add.at(sizes, sets, seen.T)
            seen &= len(roles.labels) == sizes[sets].T
        groups = replace(selection.groups, readings=selection.groups.subjects)
        plain = replace(settings, scale=LINEAR, threshold="")
        blocks: list[Any] = [subjects]
        data = ModelData.of(study, replace(selection, blocks=blocks, groups=groups), plain, False)
        design = choose_design(data)[0]
        columns = design.rows(subjects).columns
        require_estimable(data, design, fit := LeastSquares.of(columns.T @ columns), False)
        return cls(times, places, seen, subjects, data, design, fit, resamples, Memo(1), Memo())

    @cached_property
    def contrasts(self) -> np.ndarray:
        """[contrast, column of the design]: the effects, and then each group's mean."""
        design, levels = self.design, np.arange(len(self.data.roles.labels))
        levels = levels if design.exposure.groups else np.array([self.exposure_mean])
        means = design.means(np.zeros(1), levels, design.moments(design.rows(self.subjects)))[:, 0]
        return np.vstack([design.effects(np.ones((1, 1)))[:, 0] / design.exposure.scale, means])

    @property
    def exposure_mean(self) -> float:
        if self.design.exposure.groups:
            return np.nan
        return float(np.average(self.subjects.exposure, weights=self.subjects.weight))

    @cached_property
    def starts(self) -> np.ndarray | None:
        return np.unique(self.subjects.cluster, return_index=True)[1] if self.data.cluster else None

    @cached_property
    def members(self) -> np.ndarray:
        """[subject, group]"""
        if not self.design.exposure.groups:
            return np.ones((len(self.subjects.rank), 1))
        return 1.0 * (self.subjects.exposure[:, None] == np.arange(len(self.data.roles.labels)))

    @cached_property
    def weights(self) -> np.ndarray:
        """[power from 0 to 4, time, group]: sums of the weights of those seen."""
        return np.array([self.seen * self.subjects.weight**n @ self.members for n in range(5)])

    @cached_property
    def units(self) -> np.ndarray:
        """[time, group]: the clusters seen, or else the subjects."""
        if self.starts is None:
            return self.weights[0]
        each = (np.add.reduceat(self.seen * own, self.starts, axis=1) for own in self.members.T)
        return np.transpose([np.count_nonzero(own, axis=1) for own in each])

    @cached_property
    def df_share(self) -> np.ndarray:
        """[time]: see `ModelData.df_share`."""
        lost = variance_sizes(self.weights) / effective_sizes(self.weights).clip(min=1e-300)
        n = n_units = self.seen.sum(axis=1)
        if self.starts is not None:
            n_units = np.count_nonzero(np.add.reduceat(self.seen, self.starts, axis=1), axis=1)
        return lost.min(axis=1).clip(min=1e-300) ** (n_units / n.clip(min=1))

    @cached_property
    def skew_factors(self) -> np.ndarray:
        """[time, effect]: an estimate's skewness, if that of the residuals is 1."""
        exposure, sizes = self.design.exposure, effective_sizes(self.weights).clip(min=1)
        if exposure.groups:
            return difference_skewness(
                sizes[:, exposure.groups], sizes[:, self.resamples.order[:1]]
            )
        amounts = exposure.columns(self.subjects.exposure)[:, 0]
        powers = self.seen @ np.vander(amounts, 4, increasing=True)
        return skewness(powers.T)[:, None] / np.sqrt(sizes)

    def tiles(self, n_contrasts: int) -> Iterator[tuple[slice, Regressions]]:
        n, size = len(self.subjects.rank), len(self.fit.kept)
        step = max(_CELLS_IN_TILE // (n * max(size, n_contrasts)), 1)
        for start in range(0, len(self.times), step):
            seen = self.seen[start : start + step]
            given = self.contrasts[:n_contrasts] @ self.fit.root, self.design.exposure.size
            make = partial(Regressions.of, self._orthonormal, seen, *given, self.starts)
            # Without gaps, all times have the same.
            key = np.packbits(seen[0]).tobytes() if (seen == seen[0]).all() else start
            yield slice(start, start + step), self.regressions.once((key, n_contrasts), make)

    @cached_property
    def _orthonormal(self) -> np.ndarray:
        return self.design.rows(self.subjects).columns[:, :-1] @ self.fit.root

    @cached_property
    def _signs(self) -> np.ndarray:
        return self.resamples.signs[np.unique(self.subjects.cluster)].astype(np.float32)

    @cached_property
    def _permuted(self) -> np.ndarray:
        labels = self.resamples.labels[self.subjects.rank]
        return np.array([labels == group for group in self.resamples.order], np.float32)

    @property
    def least_pvalue(self) -> float:
        """The share of the resamples that leave the data as they are."""
        least = max(1 / (self.resamples.count + 1), 2.0 ** (1 - len(self._signs)))
        if self.resamples.groups is None:
            return least
        sizes = self.members.sum(axis=0)
        mirrored = 1 + (len(sizes) == 2 and sizes[0] == sizes[1])
        return max(least, mirrored * np.exp(gammaln(sizes + 1).sum() - gammaln(sizes.sum() + 1)))

    def permuted_df(self, times: slice) -> np.ndarray:
        """It must not depend on the labels."""
        return (self.weights[0, times].sum(axis=1) - len(self.resamples.order)).clip(min=1)

    def largest(
        self, times: slice, regressions: Regressions, residuals: np.ndarray, df: np.ndarray
    ) -> np.ndarray:
        """[scheme, resample]: the greatest `evidence` at these times."""
        found = [regressions.largest_under_signs(residuals, self._signs, df)]
        if self.resamples.groups is not None:
            given = residuals, self.seen[times], self._permuted, self.permuted_df(times)
            found.append(arithmetic.largest_under_permutations(*given))
        return np.array(found)


class Times(NamedTuple):
    """What each time gives, on the model's scale. Arrays begin with [time]."""

    estimate: np.ndarray  # [time, contrast]; NaN if there is a reason
    error: np.ndarray
    df: np.ndarray  # [time, effect]
    drift: np.ndarray
    reason: np.ndarray  # a place among REASONS
    skewness: np.ndarray  # of the residuals
    spread: np.ndarray
    observed: np.ndarray  # [scheme, time, effect]: the `evidence` as each kind of resample has it
    largest: np.ndarray  # [scheme, resample]

    def familywise(self) -> np.ndarray:
        return familywise(self.observed, self.largest)


def familywise(observed: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Permutations need equal spreads, and signs need symmetry. The larger p-value needs either."""
    return np.max([share_reaching(*each) for each in zip(largest, observed, strict=True)], axis=0)


@dataclass(frozen=True)
class EachTime:
    """One outcome on its panel."""

    panel: Panel
    readings: Block

    @classmethod
    def of(
        cls, study: Study, selection: Selection, settings: EstimateSettings, resamples: Resamples
    ) -> EachTime:
        readings = checked_readings(study, selection, settings)
        make = partial(Panel.of, study, selection, readings, settings, resamples)
        return cls(study.once("panel", make), readings)

    @cached_property
    def values(self) -> np.ndarray:
        """[time, subject], with 0 in the gaps."""
        values = np.zeros(self.panel.seen.shape)
        values[self.panel.places] = self.readings.values
        return values * self.panel.seen

    @cached_property
    def standard(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values in standard units; and each time's centre and unit."""
        seen, values = self.panel.seen, self.values
        n = seen.sum(axis=1, keepdims=True).clip(min=1)
        centre = values.sum(axis=1, keepdims=True) / n
        values = (values - centre) * seen
        unit = np.sqrt(np.square(values).sum(axis=1, keepdims=True) / n)
        is_flat = unit <= 1e-14 * abs(centre)
        return values * ~is_flat / np.where(is_flat, 1, unit), centre, unit

    def fits(self, n_contrasts: int) -> Iterator[tuple[slice, Regressions, Fits]]:
        roots = self.panel.subjects.root_weights
        for times, regressions in self.panel.tiles(n_contrasts):
            yield times, regressions, regressions.fit(self.standard[0][times] * roots)

    def compared(self, with_means: bool = False) -> Times:
        n = len(self.panel.contrasts) if with_means else self.panel.design.exposure.size
        *of_times, observed, largest = zip(
            *(self._tile(*tile) for tile in self.fits(n)), strict=True
        )
        found = Times(*map(np.concatenate, of_times), np.hstack(observed), np.max(largest, axis=0))  # type: ignore[call-arg]
        if found.reason.all():
            reason = REASONS[found.reason.max()]
            if not self.panel.weights[0].all(axis=1).any():
                reason = "At none do all the groups have readings. Choose with groups (--groups)."
            raise NotTestableError(f"No time can be compared. {reason}")
        return found

    def _tile(self, times: slice, regressions: Regressions, fits: Fits) -> Times:
        panel, n = self.panel, self.panel.design.exposure.size
        (centre, unit), weights = (
            (each[times] for each in self.standard[1:]),
            panel.weights[:, times],
        )
        counts, squares = weights[0].sum(axis=1), np.square(fits.residuals).sum(axis=1)
        spare = counts - regressions.root.any(axis=1).sum(axis=1)
        is_thin = (panel.units[times].min(axis=1) < 2) | (spare < 2)
        is_thin |= ~regressions.is_estimable[:, :n].all(axis=1)
        reason = np.where(is_thin, 1, 2 * (squares <= 1e-11 * counts))
        known = np.where(reason, np.nan, 1)[:, None]
        left = fits.residuals / panel.subjects.root_weights
        total, weight = weights[1].sum(axis=1).clip(min=1e-300), panel.subjects.weight
        skew = skewness(np.array([total, left @ weight, squares, left * left * left @ weight]))
        drift = variance_drift(panel.skew_factors[times] * skew[:, None])
        df = (regressions.df[:, :n] * panel.df_share[times, None]).clip(min=1)
        estimate, error = known * fits.estimate, known * np.sqrt(fits.variance)
        statistics = estimate[:, :n] / error[:, :n]

        observed = [evidence(steadied(statistics, drift) ** 2, df)]
        if panel.resamples.groups is not None:
            observed.append(evidence(statistics**2, panel.permuted_df(times)[:, None]))
        null = regressions.without_effects(fits) * (reason == 0)[:, None]
        estimate = estimate * unit
        estimate[:, n:] += centre
        spread = unit[:, 0] * np.sqrt(squares / total * counts / spare.clip(min=1)) * known[:, 0]
        largest = panel.largest(times, regressions, null, df)
        return Times(
            estimate, error * unit, df, drift, reason, skew, spread, np.array(observed), largest
        )

    @property
    def is_binary(self) -> bool:
        return bool(((self.readings.values == 0) | (self.readings.values == 1)).all())


@dataclass(frozen=True)
class EachTimeSummaries:
    """The table, the test and the curves of a single estimate."""

    outcome: EachTime
    found: Times
    confidence: float

    @cached_property
    def compared(self) -> np.ndarray:
        return self.found.reason == 0

    @property
    def times(self) -> np.ndarray:
        return self.outcome.panel.times[self.compared]

    @property
    def contrasts(self) -> list[Contrast]:
        groups: list[int | None] = [*self.outcome.panel.design.exposure.groups] or [None]
        return [Contrast(group, "subjects") for group in groups]

    def rows(self) -> list[EstimateRow]:
        n, compared, times = len(self.contrasts), self.compared, self.times
        estimate, error = (each[compared, :n] for each in self.found[:2])
        df, drift, places = self.found.df[compared], self.found.drift[compared], np.arange(n)
        moves = np.concatenate([fits.moves for *_, fits in self.outcome.fits(n)])[compared]
        # Pairs that are equal at a time, as in a shared history, add nothing to an average's error.
        moves *= self.outcome.standard[2][compared, None]
        lengths = np.linalg.norm(moves, axis=1)
        moves *= np.where(lengths > 1e-10 * error, error / lengths.clip(min=1e-300), 0)[:, None]
        summaries: dict[Summary, np.ndarray] = {"average": np.full(len(times), 1 / len(times))}
        if len(times) > 1:
            summaries["slope"] = (times - times.mean()) / (len(times) * times.var())
        rows = []
        for summary, weights in summaries.items():
            own = np.tensordot(weights, moves, 1)
            covariance = own.T @ own + 1e-20 * np.diag(np.square(weights @ error) + 1e-280)
            typical = 1 / np.mean(1 / df, axis=0), self.confidence, drift.mean(0) * weights.sum()
            rows += Estimates(weights @ estimate, covariance, *typical).rows(places, 0, summary)
        for at, time in enumerate(times if len(times) > 1 else ()):
            covariance = moves[at].T @ moves[at]
            np.fill_diagonal(covariance, error[at] ** 2)
            own_time = Estimates(estimate[at], covariance, df[at], self.confidence, drift[at])
            rows += own_time.rows(places, 0, "at", time)
        return sorted(rows, key=lambda row: row.contrast)

    def joint_test(self) -> JointTest:
        """Its statistic is the largest t."""
        n, found = len(self.contrasts), self.found
        largest = np.nanmax(abs(found.estimate[:, :n] / found.error[:, :n]))
        return JointTest(float(largest), np.nan, np.nan, float(np.nanmin(found.familywise())))

    def means(self) -> Means:
        panel, n, compared = self.outcome.panel, len(self.contrasts), self.compared
        mean, error = (each[compared, n:].T for each in self.found[:2])
        if panel.design.population:  # whose covariates are themselves a sample
            each = self.outcome.fits(len(panel.contrasts))
            turned = np.concatenate(
                [(own.root @ fits.turned[..., None])[..., 0] for _, own, fits in each]
            )
            coefficients = (turned * self.outcome.standard[2])[compared] @ panel.fit.root.T
            moves = [panel.design.population_errors(np.zeros(1), own)[0, 0] for own in coefficients]
            error = np.hypot(error, np.linalg.norm(moves, axis=1))
        kept = (effective_sizes(panel.weights) / panel.weights[0].clip(min=1)).min(axis=1)
        units = np.minimum(panel.units, (kept * panel.df_share)[:, None] * panel.weights[0])
        df = (units - 1).clip(min=1)[compared].T
        margin, subjects = error * critical_value(df, self.confidence), panel.weights[0, compared].T
        return Means(self.times, mean, mean - margin, mean + margin, subjects.astype(np.int64))

    def observed(self) -> np.ndarray:
        """[group, time]"""
        panel, (values, centre, unit) = self.outcome.panel, self.outcome.standard
        sums = (values * panel.subjects.weight) @ panel.members
        return (centre + unit * sums / panel.weights[1].clip(min=1e-300))[self.compared].T

    def curves(self) -> Curves | None:
        """The band resamples what the effects leave, so it holds whatever they are."""
        if len(self.times) < 2:
            return None
        n, compared, panel, found = (
            len(self.contrasts),
            self.compared,
            self.outcome.panel,
            self.found,
        )
        largest = np.max(
            [
                panel.largest(at, own, fits.residuals * compared[at, None], found.df[at])
                for at, own, fits in self.outcome.fits(n)
            ],
            axis=0,
        )
        middle, error, df, drift = (each[compared, :n].T for each in found[:4])
        plain = critical_value(df, self.confidence)
        reach = np.quantile(largest, self.confidence, axis=1, method="higher").max()
        wide = np.maximum(arithmetic.critical_statistic(reach, df), plain)
        ends, band = (middle + error * interval_ends(each, drift) for each in (plain, wide))
        return Curves(self.means(), middle, *ends, *band)
