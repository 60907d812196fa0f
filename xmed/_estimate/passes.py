"""Fit the covariance to a sample, falling back to simpler ones, and then take in everyone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xmed._core.errors import NotTestableError, listed
from xmed._core.exchange import Dealt
from xmed._core.jobs import ByField, Reduction, add, add_fields
from xmed._estimate.arithmetic.covariance import Covariance, Covariances, Kind
from xmed._estimate.arithmetic.design import ModelDesign, Moments, Rows
from xmed._estimate.arithmetic.inference import missed_visits_pvalue, same_covariance_pvalue
from xmed._estimate.arithmetic.patterns import Patterns
from xmed._estimate.arithmetic.reml import (
    LeastSquares,
    NotFittedError,
    Optimum,
    Slopes,
    Step,
    fit_covariance,
    independent_columns,
    loss_slopes,
    reml_loss,
)
from xmed._estimate.arithmetic.sandwich import Sandwich, SandwichSums, UnitRows
from xmed._estimate.design import GOLDEN_RATIO, decided_by_covariate, for_covariances_by_group
from xmed._estimate.readings import ModelData, greatest
from xmed._study.arithmetic.blocks import Block, reading_weights
from xmed._study.clusters import Clusters, by_cluster, gathered, most_subjects
from xmed._study.columns import Workspace

_MOST_CELLS = 2**22  # of the sample's design
_MOST_SAMPLED, _FEWEST_SAMPLED = 2500, 500  # subjects, where a step over everyone follows
_TOLERANCES = {"unstructured": 1e-8, "smooth": 1e-2, "exchangeable": 1e-8, "independent": 1e-8}
_ROUGH_TOLERANCE = 0.5  # where a step over everyone follows
_SETTLED = 1.0  # standard errors, by which the last step may move any contrast
_MOST_PASSES = 6
_SPARE_SUBJECTS = 5
_MISSED_FOR_VALUES, _UNLIKE_COVARIANCES = 0.01, 0.001  # p-values
_MATTERS = 0.5  # standard errors
_FEWEST_FOR_SMOOTH = 30  # readings beyond each subject's first


@dataclass(frozen=True)
class FittedModel:
    design: ModelDesign
    covariances: Covariances
    fit: LeastSquares
    extra_root: np.ndarray  # see `Step`
    moments: Moments
    n_sampled: int
    fallbacks: list[str]
    lacks_covariance_by_group: bool = False
    rows: Rows | None = None  # of all the readings, if they are at hand


def fit_model(data: ModelData, design: ModelDesign) -> FittedModel:
    sample = fitting_sample(data, design)
    whole = len(sample.times) == data.n_readings
    unit = data.sample.values.std() or data.survey.highs[0] - data.survey.lows[0]
    shared = data.memo.once("rows", partial(_DesignRows.of, design, sample))
    design = replace(design, centre=data.sample.values.mean(), unit=unit)
    rows = design.with_values(shared.rows, sample)
    gram = shared.gram.copy()
    gram[-1] = gram[:, -1] = rows.columns[:, -1] @ rows.columns
    plain = LeastSquares.of(gram, shared.kept)
    if whole:
        require_estimable(data, design, plain)
    # In units of the residuals, one first guess suits every outcome.
    residuals = rows.columns @ np.append(-plain.coefficients, 1)
    spread = max(np.sqrt(residuals @ residuals / max(len(residuals) - len(plain.kept), 1)), 1e-7)
    design = replace(design, unit=unit * spread)
    rows.columns[:, -1] /= spread
    if (
        data.is_held
        and whole
        and (model := _by_patterns(data, design, rows, plain.kept, plain.coefficients / spread))
    ):
        return model

    fallbacks = []
    for kind, problem in _candidates(data, design):
        try:
            if problem:
                raise NotFittedError(problem)
            start = Covariance.start(kind, _spreads(data, design, kind, rows, residuals / spread))
            tolerance = _TOLERANCES[kind] if whole else _ROUGH_TOLERANCE
            given = design.layout(rows, kind), rows.columns, plain.kept, tolerance
            optimum = fit_covariance(Covariances((start,)), *given)
            break
        except NotFittedError as error:
            where = "" if whole or problem else f" in a sample of {len(sample.counts):,} subjects"
            fallbacks.append(f"The {kind} covariance was given up, because{where} {error}.")
    else:
        raise NotTestableError(_perfect_fit(data))
    is_unlike = _needs_covariance_by_group(data, design, rows, optimum.covariances, optimum.fit)
    if is_unlike:
        try:
            own = _by_group(data, design, sample, optimum, tolerance)
            is_unlike = _moves_the_effects(data, design, optimum, own[2], len(sample.counts))
            if is_unlike and data.settings.terms != "linear":
                (design, rows, optimum), is_unlike = own, False
        except NotFittedError as error:
            fallbacks.append(f"A covariance for each group was given up, because {error}.")
    if whole:
        found = optimum.covariances, optimum.fit, optimum.step.extra_root
        model = FittedModel(design, *found, design.moments(rows), len(sample.counts), fallbacks)
    else:
        model = _over_everyone(data, design, optimum, len(sample.counts), fallbacks)
    return replace(model, lacks_covariance_by_group=is_unlike)


class _DesignRows(NamedTuple):
    """Of the sample. The last column, of values, is for each outcome to fill."""

    rows: Rows
    gram: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, design: ModelDesign, sample: Block) -> _DesignRows:
        rows = design.rows(sample)
        gram = rows.columns.T @ rows.columns
        return cls(rows, gram, independent_columns(gram[:-1, :-1]))


def _by_patterns(
    data: ModelData, design: ModelDesign, rows: Rows, kept: np.ndarray, guess: np.ndarray
) -> FittedModel | None:
    """The quick way to the usual model of scheduled visits. None if it needs the general way."""
    if next(_candidates(data, design)) != ("unstructured", ""):
        return None

    def patterns() -> Patterns | None:
        visits, readings = data.schedule.visits, rows.readings
        places = readings.owner, np.searchsorted(visits, readings.times), len(visits)
        return Patterns.of(*places, rows.columns[:, :-1])

    if not (sums := data.memo.once("patterns", patterns)):
        return None
    if not (found := sums.fit(rows.columns[:, -1], kept, guess)):
        return None
    covariances, (fit, extra_root) = Covariances(found[:1]), found[1:]
    if not sums.seen.all() and _needs_covariance_by_group(data, design, rows, covariances, fit):
        return None
    moments, n = data.memo.once("moments", partial(design.moments, rows)), len(rows.readings.counts)
    return FittedModel(design, covariances, fit, extra_root, moments, n, [], rows=rows)


def fitting_sample(data: ModelData, design: ModelDesign) -> Block:
    sample, n = data.sample, len(data.sample.counts)
    affordable = n * _MOST_CELLS // (len(sample.times) * design.size)
    size = max(
        affordable if data.sample_is_whole else min(affordable, _MOST_SAMPLED), _FEWEST_SAMPLED
    )
    if size >= n:
        return sample
    return sample.of_subjects(np.arange(n) * GOLDEN_RATIO % 1 < size / n)


def _candidates(data: ModelData, design: ModelDesign) -> Iterator[tuple[Kind, str]]:
    """The covariances to try in turn, each with the reason, if any, that rules it out."""
    repeats, n_visits = data.n_readings - data.census.n_subjects, len(data.schedule.visits)
    if repeats:
        if n_visits > 1:
            yield "unstructured", _against_unstructured(data, design)
        if n_visits not in (1, 2):
            few = repeats < _FEWEST_FOR_SMOOTH + len(design.basis.trend)
            yield "smooth", "there are too few repeated readings" * few
        yield "exchangeable", "there are too few repeated readings" * (repeats < _SPARE_SUBJECTS)
    yield "independent", ""


def _against_unstructured(data: ModelData, design: ModelDesign) -> str:
    attendance, visits = data.schedule.attendance, data.schedule.visits
    assert attendance is not None
    if strays := data.schedule.n_strays:
        return f"{strays:,} reading{' was' if strays == 1 else 's were'} made between the visits"
    seen = attendance.together.diagonal()
    if (attendance.readings > seen).any():
        [time] = data.settings.texts(visits[(attendance.readings > seen).argmax()])
        return f"some subjects have more than one reading at time {time}"
    # A visit is regressed on the others, and on the terms that are its own.
    needed = len(visits) + design.exposure.size + len(design.baselines) + _SPARE_SUBJECTS
    if seen.min() < needed:
        [time] = data.settings.texts(visits[seen.argmin()])
        return f"only {seen.min():.0f} subjects were seen at time {time}, and it needs {needed}"
    return ""


def _needs_covariance_by_group(
    data: ModelData, design: ModelDesign, rows: Rows, common: Covariances, fit: LeastSquares
) -> bool:
    """Where visits are missed for the values, the covariance stands in for them, so must be right.

    Elsewhere a wrong one costs only a little precision, and a trial's plan has one for all.
    """
    readings, n_groups = rows.readings, len(data.roles.labels)
    if n_groups < 2 or data.exposure_changes or not readings.follows.any():
        return False
    repeated = readings.exposure[readings.bounds[:-1]][readings.counts > 1].astype(np.int64)
    fewest = len(common.each[0].parameters) + _SPARE_SUBJECTS
    if np.bincount(repeated, minlength=n_groups).min() < fewest:
        return False
    left = (rows.columns @ np.append(-fit.coefficients, 1))[:, None]
    residuals = common.filter(design.layout(rows, common.kind)).whiten(left)[:, 0]
    residuals /= readings.root_weights
    return (
        missed_visits_pvalue(rows, residuals, n_groups) < _MISSED_FOR_VALUES
        and same_covariance_pvalue(readings, residuals, n_groups) < _UNLIKE_COVARIANCES
    )


def _by_group(
    data: ModelData, design: ModelDesign, sample: Block, common: Optimum, tolerance: float
) -> tuple[ModelDesign, Rows, Optimum]:
    if (with_slopes := for_covariances_by_group(data, design)) is None:
        raise NotFittedError("a group is too small for slopes of its own")
    design = with_slopes
    rows, start = design.rows(sample), Covariances(common.covariances.each * len(data.roles.labels))
    kept = independent_columns(rows.columns[:, :-1].T @ rows.columns[:, :-1])
    if data.sample_is_whole and not design.has_effects(kept):
        raise NotFittedError("the groups' own slopes cannot be estimated")
    layout = design.layout(rows, start.kind)
    return design, rows, fit_covariance(start, layout, rows.columns, kept, tolerance)


def _moves_the_effects(
    data: ModelData, design: ModelDesign, common: Optimum, by_group: Optimum, n_sampled: int
) -> bool:
    """By enough of a standard error, in the whole cohort, to spoil an interval."""
    last = slice(-design.n_effects, None)
    moves = by_group.fit.coefficients[last] - common.fit.coefficients[last]
    errors = np.linalg.norm(common.fit.root[last], axis=1)
    return bool(
        (abs(moves) > _MATTERS * errors * np.sqrt(n_sampled / data.census.n_subjects)).any()
    )


def _spreads(
    data: ModelData, design: ModelDesign, kind: Kind, rows: Rows, residuals: np.ndarray
) -> np.ndarray:
    terms = design.random_terms(kind)
    if kind != "unstructured":
        return np.ones(len(terms))
    at_visit = rows.basis[:, terms]
    spreads = np.sqrt(residuals**2 @ at_visit / at_visit.sum(axis=0).clip(min=1))
    if spreads.min() < 1e-5:
        [time] = data.settings.texts(data.schedule.visits[spreads.argmin()])
        raise NotFittedError(f"the readings at time {time} do not vary")
    return spreads


class _Sums(NamedTuple):
    gram: np.ndarray
    log_determinant: float
    slopes: Slopes
    moments: Moments


_add_sums = ByField(gram=add, log_determinant=add, slopes=add_fields, moments=add_fields)


def _block_sums(
    readings: Block, design: ModelDesign, covariances: Covariances, coefficients: np.ndarray
) -> _Sums:
    def of_tile(tile: Block) -> _Sums:
        rows = design.rows(tile)
        moments = design.moments(rows)
        kalman = covariances.filter(design.layout(rows, covariances.kind))
        whitened = kalman.whiten(rows.columns)
        slopes = loss_slopes(covariances, kalman, whitened, coefficients)
        return _Sums(whitened.T @ whitened, np.log(kalman.variances).sum(), slopes, moments)

    return reduce(_add_sums, map(of_tile, readings.tiles(design.tile_size)))


_FIT = Reduction("fit", _block_sums, _add_sums, is_quick=False)


def _over_everyone(
    data: ModelData, design: ModelDesign, optimum: Optimum, n_sampled: int, fallbacks: list[str]
) -> FittedModel:
    """Newton's steps. The last is so short that its effect on the coefficients is linear."""
    covariances, coefficients = optimum.covariances, optimum.fit.coefficients
    best, lowest, change = None, np.inf, np.empty(0)
    for _ in range(_MOST_PASSES):
        sums = data.passes.total(_FIT, design, covariances, coefficients)
        fit = LeastSquares.of(sums.gram)
        loss = reml_loss(covariances, sums.log_determinant, fit)
        if best is None:
            require_estimable(data, design, fit)
        elif not loss < lowest:
            change = change / 3
            covariances = best.covariances.moved(change)
            continue
        # What REML adds does not grow with the cohort, so the sample's serves for all. Residuals
        # from guessed coefficients are too large, in the same way and in proportion to its miss.
        miss = fit.coefficients - coefficients
        restriction = optimum.restriction * (1 - miss @ sums.gram[:-1, :-1] @ miss / len(fit.kept))
        slopes = sums.slopes._replace(gradient=sums.slopes.gradient + restriction)
        from_miss = optimum.with_design(miss) * (data.n_readings / len(optimum.whitened))
        step = Step.of(covariances, slopes, fit, coefficients, from_miss)
        best = FittedModel(
            design, covariances, fit, step.extra_root, sums.moments, n_sampled, fallbacks
        )
        change, coefficients, lowest = (
            step.limited(covariances),
            fit.coefficients + step.shift,
            loss,
        )
        if step.influence(fit, design.n_effects) < _SETTLED:
            return replace(best, fit=replace(fit, coefficients=coefficients))
        covariances = covariances.moved(change)
    assert best is not None
    fallbacks.append(
        f"The covariance was still changing after {_MOST_PASSES} passes over everyone."
    )
    return best


def require_estimable(
    data: ModelData, design: ModelDesign, fit: LeastSquares, has_values: bool = True
) -> None:
    name, covariates = data.roles.name, [*data.roles.changing, *data.roles.covariates]
    if len(fit.kept) >= data.n_readings - 1:
        raise NotTestableError(
            f"The model needs {design.size:,} terms, and {data.outcome!r} has only "
            f"{data.n_readings:,} readings. Adjust for less, or compare fewer groups."
        )
    if not design.has_effects(fit.kept) or decided_by_covariate(data):
        names = f", with {listed(each.name for each in covariates)}," * bool(covariates)
        if data.roles.population != "overlap":
            raise NotTestableError(
                f"Some group of {name!r} has nobody like part of the population, given "
                f"{listed(each.name for each in covariates)}. Leave out population (--population), "
                "or adjust for less."
            )
        raise NotTestableError(
            f"The time of a reading{names} decides {name!r}, so no like subjects are left to "
            "compare. Adjust for less, or keep to the subjects and times in which it varies."
        )
    if has_values and fit.unexplained < 1e-11:
        raise NotTestableError(_perfect_fit(data))


def _perfect_fit(data: ModelData) -> str:
    return (
        f"{data.outcome!r} follows exactly from the time, {data.roles.name!r} "
        "and any covariates, so there is no error to estimate. Check that it is not among them."
    )


# --- The pass that gives the standard errors, over subjects or over clusters.

_CELLS_IN_GRAMS, _FEWEST_GRAMS = 2**22, 32


class Residuals(NamedTuple):
    """In the design's units, and not whitened."""

    powers: np.ndarray  # weighted sums of the powers 0 to 4
    of_subjects: np.ndarray  # the same of their means, to the power 3
    furthest: tuple[float, float, float]  # its size, and its reading's time and value
    in_overlap: np.ndarray  # weighted sums of the powers 0 and 1, if that is the population


class _Part(NamedTuple):
    residuals: Residuals
    sums: Any  # SandwichSums, cluster pieces or cross-products, by the pass


def skewness(powers: np.ndarray) -> Any:
    """From sums of the powers 0 to 3, along the first axis."""
    mean, second, third = powers[1:4] / np.maximum(powers[0], 1e-300)
    return (third - 3 * mean * second + 2 * mean**3) / np.maximum(second - mean**2, 1e-20) ** 1.5


def _furthest(*parts: tuple[float, ...]) -> tuple[float, ...]:
    return max(parts)


_add_residuals = ByField(powers=add, of_subjects=add, furthest=_furthest, in_overlap=add)
_add_sandwich = ByField(**dict.fromkeys(SandwichSums._fields, add) | {"largest": greatest})


def sandwich_sums(
    data: ModelData, model: FittedModel, sandwich: Sandwich, work: Workspace
) -> tuple[SandwichSums, Residuals]:
    """A cluster's leverage needs all its cross-products, which only so many clusters can have.

    If there are more, the heaviest have them, and the rest are left uncorrected.
    """
    if data.cluster is None:
        residuals, sums = data.passes.total(_SUBJECTS, model, sandwich)
        return sums, residuals
    codes, parts = np.flatnonzero(data.census.in_clusters.any(axis=0)), []
    most = max(_CELLS_IN_GRAMS // (model.design.size + 1) ** 2, _FEWEST_GRAMS)
    if len(codes) > most:
        n, row = (
            data.census.n_subjects,
            1 + len(sandwich.directions) + sandwich.directions.shape[1] ** 2,
        )
        at_once = most_subjects(4 * row)
        clusters = Clusters(data.cluster.n_levels, -(-n // at_once), work.scratch(n, 8 * row))
        residuals, pieces = data.passes.total(_PIECES, model, sandwich, clusters, at_once)
        light, heavy = clusters.reduced(_LIGHT, pieces, data.passes.runner, sandwich, 1 / most)
        codes, parts = np.sort(np.array(heavy, np.int64)), [light]
    if len(codes):
        found, grams = data.passes.total(_GRAMS, model, codes, not parts)
        residuals = residuals if parts else found
        parts.append(sandwich.of_grams(grams))
    return _add_sandwich(*parts), residuals


class _Whitener:
    """Yields a block's tiles with their whitened rows, and keeps account of the residuals."""

    def __init__(self, model: FittedModel) -> None:
        self.model = model
        self.residuals = Residuals(np.zeros(5), np.zeros(4), (0.0, 0.0, 0.0), np.zeros(2))

    def tiles(self, readings: Block) -> Iterator[tuple[Block, np.ndarray]]:
        design, covariances = self.model.design, self.model.covariances
        each: Iterable[Rows] = map(design.rows, readings.tiles(design.tile_size))
        if (held := self.model.rows) and held.readings is readings:
            each = [design.with_values(held, readings)]
        for rows in each:
            tile = rows.readings
            left = rows.columns @ np.append(-self.model.fit.coefficients, 1) / tile.root_weights
            squares = left**2
            weight = tile.root_weights**2
            weighted = weight * squares
            powers = (
                weight.sum(),
                (weight * left).sum(),
                weighted.sum(),
                weighted @ left,
                weighted @ squares,
            )
            at = squares.argmax()
            furthest, in_overlap = (abs(left[at]), tile.times[at], tile.values[at]), np.zeros(2)
            if design.population and (fit := design.population.predicting) is not None:
                overlap = design.overlap_weights(rows.of_subjects, tile, fit)
                in_overlap[:] = overlap.sum(), reading_weights(overlap, tile.counts) @ left
            means = np.add.reduceat(left, tile.bounds[:-1]) / tile.counts
            of_subjects = tile.weight @ np.vander(means, 4, increasing=True)
            own = Residuals(np.array(powers), of_subjects, furthest, in_overlap)
            self.residuals = _add_residuals(self.residuals, own)
            kalman = covariances.filter(design.layout(rows, covariances.kind))
            yield tile, kalman.whiten(rows.columns)


def _of_subjects(readings: Block, model: FittedModel, sandwich: Sandwich) -> _Part:
    whitener = _Whitener(model)
    each = (sandwich.of_subjects(tile.bounds, rows) for tile, rows in whitener.tiles(readings))
    sums = reduce(_add_sandwich, each)
    return _Part(whitener.residuals, sums)


class _ClusterRows(NamedTuple):
    scores: np.ndarray
    information: np.ndarray
    code: np.ndarray  # the one field that `by_cluster` does not add up


def _pieces(
    readings: Block, model: FittedModel, sandwich: Sandwich, clusters: Clusters, at_once: int
) -> _Part:
    whitener, waiting = _Whitener(model), []
    pieces: list[Dealt] = []
    for tile, whitened in whitener.tiles(readings):
        waiting.append(by_cluster(sandwich.unit_rows(tile.bounds, whitened), tile.cluster))
        if sum(map(len, waiting)) >= at_once:
            pieces.append(clusters.stored(waiting))
            waiting = []
    return _Part(whitener.residuals, pieces + ([clusters.stored(waiting)] if waiting else []))


class _Light(NamedTuple):
    sums: SandwichSums
    heavy: list[float]  # the codes of the clusters that are not in the sums


def _light_clusters(share: list[Any], sandwich: Sandwich, heavy_from: float) -> _Light:
    scores, information, codes = gathered(share, _ClusterRows)
    rows = UnitRows(scores, information)
    heavy = rows.shares > heavy_from * (1 + 1e-6)
    return _Light(sandwich.uncorrected(rows.only(~heavy)), codes[heavy].tolist())


def _grams(readings: Block, model: FittedModel, codes: np.ndarray, everyone: bool) -> _Part:
    whitener, size = _Whitener(model), model.design.size + 1
    grams = np.zeros((len(codes), size, size))
    readings = readings if everyone else readings.of_subjects(np.isin(readings.cluster, codes))
    for tile, whitened in whitener.tiles(readings.by_cluster()):
        own, firsts = np.unique(tile.cluster, return_index=True)
        cuts = pairwise(np.append(tile.bounds[firsts], len(whitened)))
        for at, (start, stop) in zip(np.searchsorted(codes, own), cuts, strict=True):
            grams[at] += whitened[start:stop].T @ whitened[start:stop]
    return _Part(whitener.residuals, grams)


def cluster_scores(data: ModelData, model: FittedModel, carried: np.ndarray) -> np.ndarray:
    """[cluster, any]: their scores, with no correction for leverage, times `carried`."""
    return data.by_cluster(_subject_scores, model, carried)


def _subject_scores(
    readings: Block, model: FittedModel, carried: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for tile, whitened in _Whitener(model).tiles(readings):
        residuals = whitened @ np.append(-model.fit.coefficients, 1)
        scores = residuals[:, None] * (whitened[:, :-1] @ carried)
        yield np.add.reduceat(scores, tile.bounds[:-1]), tile.cluster


_SUBJECTS = Reduction(
    "sandwich", _of_subjects, ByField(residuals=_add_residuals, sums=_add_sandwich), is_quick=False
)
_PIECES = Reduction(
    "sandwich", _pieces, ByField(residuals=_add_residuals, sums=add), is_quick=False
)
_LIGHT = Reduction("clusters", _light_clusters, ByField(sums=_add_sandwich, heavy=add))
_GRAMS = Reduction("clusters", _grams, ByField(residuals=_add_residuals, sums=add), is_quick=False)
