"""The jobs that each take one block of subjects, and whose results add up."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xmed._jobs.blas import single_threaded_blas
from xmed._jobs.runner import Job, Runner, reduce_in_order
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._readings.records import subject_cuts
from xmed._readings.selection import Block
from xmed._run.score.clusters import ClusterPiece, Clusters
from xmed._stats.score import propensity
from xmed._stats.score.pictures import CurveSums, CurveTimes, balance_sums
from xmed._stats.score.ranks import Counts, Cuts
from xmed._stats.score.regression import Fit, Model, RegressionSums, Tile
from xmed._stats.score.scores import ScoreSums, Skew, subject_rows, summed
from xmed._stats.score.terms import Terms

_TILE_SUBJECTS = 2048  # whose arrays stay in the processor's cache


@dataclass(frozen=True)
class BinnedBlock:
    bins: ScratchArray
    values: ScratchArray
    subjects: ScratchArray

    def tiles(self, n_covariates: int) -> Iterator[tuple[Tile, slice, np.ndarray]]:
        """Each with the block's readings that it holds, and its subjects' records."""
        bins, subjects = self.bins.load(), self.subjects.load()
        bounds = np.append(0, np.cumsum(subjects["count"]))
        for start, stop in _tile_cuts(len(subjects)):
            own, readings = subjects[start:stop], slice(bounds[start], bounds[stop])
            own_bounds = bounds[start : stop + 1] - bounds[start]
            covariates = own["columns"].T[:n_covariates]
            yield Tile(bins[readings], own_bounds, own["group"].copy(), covariates), readings, own


@dataclass(frozen=True)
class Scoring:
    """What the last pass needs."""

    model: Model
    fit: Fit
    clusters: Clusters | None
    curve: CurveTimes | None
    quantile_cuts: np.ndarray | None


class Scored(NamedTuple):
    sums: ScoreSums | None  # None where clusters have yet to be brought together
    clusters: list[ClusterPiece]
    skew: Skew
    curves: CurveSums | None
    balance: tuple[np.ndarray, ...]


def added(*parts: Any) -> Any:
    """Arrays add, lists are joined, and tuples do either field by field."""
    first = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if isinstance(first, tuple):
        fields = [added(*field) for field in zip(*parts, strict=True)]
        return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)
    return sum(parts[1:], first)


def total(
    runner: Runner, name: str, function: Callable[..., Any], items: Sequence[Any], *shared: Any
) -> Any:
    """The sum of `function(item, *shared)` over the items."""
    jobs = [Job(name, _on_one_core, function, item, *shared) for item in items]
    return runner.run(name, [reduce_in_order(f"add-{name}", added, jobs)])[0]


def _on_one_core(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*arguments)


def _tile_cuts(n_subjects: int) -> Iterator[tuple[int, int]]:
    return pairwise([*range(0, n_subjects, _TILE_SUBJECTS), n_subjects])


def bin_block(
    block: Block, cuts: Cuts, most_subjects: int | None, scratch: Scratch
) -> tuple[list[BinnedBlock], Counts]:
    bins = cuts.binned(block.times.load(), block.values.load())
    visits, stored = block.subjects.load()["count"], scratch.put(bins)
    subjects, readings = map(pairwise, subject_cuts(visits, len(bins), most_subjects))
    parts = [
        BinnedBlock(stored.part(*own), block.values.part(*own), block.subjects.part(*owners))
        for owners, own in zip(subjects, readings, strict=True)
    ]
    return parts, cuts.counts(bins, visits)


def likelihood(block: BinnedBlock, terms: Terms, coefficients: np.ndarray) -> propensity.Likelihood:
    subjects = block.subjects.load()
    covariates, group = subjects["columns"].T[: len(terms.codings)], subjects["group"]
    parts = (
        propensity.likelihood(coefficients, terms.columns(covariates[:, a:b]), group[a:b])
        for a, b in _tile_cuts(len(subjects))
    )
    return reduce(added, parts)


def regression_sums(block: BinnedBlock, model: Model) -> RegressionSums:
    tiles = block.tiles(len(model.terms.codings))
    return reduce(added, (model.sums(tile) for tile, _, _ in tiles))


def score_block(block: BinnedBlock, scoring: Scoring) -> Scored:
    values = None if scoring.quantile_cuts is None else block.values.load()
    parts = (
        _score_tile(tile, None if values is None else values[readings], subjects, scoring)
        for tile, readings, subjects in block.tiles(len(scoring.model.terms.codings))
    )
    found = reduce(added, parts)
    if scoring.clusters is None:
        return found
    return found._replace(clusters=[scoring.clusters.stored(found.clusters)])


def _score_tile(
    tile: Tile, values: np.ndarray | None, subjects: np.ndarray, scoring: Scoring
) -> Scored:
    model, clusters, curve = scoring.model, scoring.clusters, scoring.curve
    place, n_places = (curve.place, len(curve.times)) if curve else (np.empty(0), 0)
    few = bool(clusters and clusters.few)
    rows, skew, chance = subject_rows(tile, model, scoring.fit, place, n_places, few)
    curves, balance = None, []
    if curve and values is not None and scoring.quantile_cuts is not None:
        weights = propensity.overlap_weights(chance, tile.group)
        curves = curve.sums(tile, values, weights, scoring.quantile_cuts, len(chance))
        for coding, column in zip(model.terms.codings, tile.covariates, strict=True):
            balance.append(balance_sums(coding, column, tile.group, weights, len(chance)))
    if clusters is None:
        return Scored(summed(rows), [], skew, curves, tuple(balance))
    piece = ClusterPiece.of(rows, subjects["columns"][:, -1])
    return Scored(None, [piece], skew, curves, tuple(balance))
