"""The pass that gives the standard errors, over subjects or over clusters."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xmed._core.reductions import ByField, Reduction, add
from xmed._estimate.arithmetic.panel import Panel
from xmed._estimate.arithmetic.sandwich import Sandwich, SandwichSums, UnitRows
from xmed._estimate.fitting import FittedModel
from xmed._estimate.study import Study
from xmed._estimate.survey import greatest
from xmed._study.clusters import ClusterPiece, Clusters, by_cluster, gathered, most_subjects
from xmed._study.workspace import Workspace

_CELLS_IN_GRAMS, _FEWEST_GRAMS = 2**22, 32


class Residuals(NamedTuple):
    """In the design's units, and not whitened."""

    powers: np.ndarray  # sums of the powers 0 to 4
    furthest: tuple[float, float, float]  # its size, and its reading's time and value


class _Part(NamedTuple):
    residuals: Residuals
    sums: Any  # SandwichSums, cluster pieces or cross-products, by the pass


def _furthest(*parts: tuple[float, ...]) -> tuple[float, ...]:
    return max(parts)


_add_residuals = ByField(powers=add, furthest=_furthest)
_add_sandwich = ByField(**dict.fromkeys(SandwichSums._fields, add) | {"largest": greatest})


def sandwich_sums(
    study: Study, model: FittedModel, sandwich: Sandwich, work: Workspace
) -> tuple[SandwichSums, Residuals]:
    """A cluster's leverage needs all its cross-products, which only so many clusters can have.

    If there are more, the heaviest have them, and the rest are left uncorrected.
    """
    if study.cluster is None:
        residuals, sums = study.passes.total(_SUBJECTS, model, sandwich)
        return sums, residuals
    codes, parts = np.flatnonzero(study.census.in_clusters.any(axis=0)), []
    most = max(_CELLS_IN_GRAMS // (model.design.size + 1) ** 2, _FEWEST_GRAMS)
    if len(codes) > most:
        n, row = (
            study.census.n_subjects,
            1 + len(sandwich.directions) + sandwich.directions.shape[1] ** 2,
        )
        at_once = most_subjects(4 * row)
        clusters = Clusters(study.cluster.n_levels, -(-n // at_once), work.scratch(n, 8 * row))
        residuals, pieces = study.passes.total(_PIECES, model, sandwich, clusters, at_once)
        light, heavy = _LIGHT.run(study.passes.runner, clusters.shares(pieces), sandwich, 1 / most)
        clusters.scratch.discard([piece.records for piece in pieces])
        codes, parts = np.sort(np.array(heavy, np.int64)), [light]
    if len(codes):
        found, grams = study.passes.total(_GRAMS, model, codes, not parts)
        residuals = residuals if parts else found
        parts.append(sandwich.of_grams(grams))
    return _add_sandwich(*parts), residuals


class _Whitener:
    """Yields a block's tiles with their whitened rows, and keeps account of the residuals."""

    def __init__(self, model: FittedModel) -> None:
        self.model, self.residuals = model, Residuals(np.zeros(5), (0.0, 0.0, 0.0))

    def tiles(self, readings: Panel) -> Iterator[tuple[Panel, np.ndarray]]:
        design, covariance = self.model.design, self.model.covariance
        for tile in readings.tiles(design.tile_size):
            rows = design.rows(tile)
            left = rows.columns @ np.append(-self.model.fit.coefficients, 1)
            squares = left**2
            powers = len(left), left.sum(), squares.sum(), squares @ left, squares @ squares
            at = squares.argmax()
            own = Residuals(np.array(powers), (abs(left[at]), tile.times[at], tile.values[at]))
            self.residuals = _add_residuals(self.residuals, own)
            yield tile, covariance.filter(design.layout(rows, covariance.kind)).whiten(rows.columns)


def _of_subjects(readings: Panel, model: FittedModel, sandwich: Sandwich) -> _Part:
    whitener, sums = _Whitener(model), sandwich.nothing()
    for tile, whitened in whitener.tiles(readings):
        sums = _add_sandwich(sums, sandwich.of_subjects(tile.bounds, whitened))
    return _Part(whitener.residuals, sums)


class _ClusterRows(NamedTuple):
    scores: np.ndarray
    information: np.ndarray
    code: np.ndarray  # the one field that `by_cluster` does not add up


def _pieces(
    readings: Panel, model: FittedModel, sandwich: Sandwich, clusters: Clusters, at_once: int
) -> _Part:
    whitener, waiting = _Whitener(model), []
    pieces: list[ClusterPiece] = []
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


def _grams(readings: Panel, model: FittedModel, codes: np.ndarray, everyone: bool) -> _Part:
    whitener, size = _Whitener(model), model.design.size + 1
    grams = np.zeros((len(codes), size, size))
    readings = readings if everyone else readings.of_subjects(np.isin(readings.cluster, codes))
    for tile, whitened in whitener.tiles(readings.by_cluster()):
        own, firsts = np.unique(tile.cluster, return_index=True)
        cuts = pairwise(np.append(tile.bounds[firsts], len(whitened)))
        for at, (start, stop) in zip(np.searchsorted(codes, own), cuts, strict=True):
            grams[at] += whitened[start:stop].T @ whitened[start:stop]
    return _Part(whitener.residuals, grams)


_SUBJECTS = Reduction("errors", _of_subjects, ByField(residuals=_add_residuals, sums=_add_sandwich))
_PIECES = Reduction("errors", _pieces, ByField(residuals=_add_residuals, sums=add))
_LIGHT = Reduction("clusters", _light_clusters, ByField(sums=_add_sandwich, heavy=add))
_GRAMS = Reduction("clusters", _grams, ByField(residuals=_add_residuals, sums=add))
