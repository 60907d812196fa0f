"""The passes that weigh the groups alike, take out the covariates' fit, and compare quantiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xmed._core.errors import NotTestableError
from xmed._core.exchange import Dealt
from xmed._core.jobs import Job, Reduction, add, add_fields, single_threaded_blas
from xmed._core.scratch import Scratch, ScratchArray
from xmed._med.arithmetic.differences import (
    MeanQuantiles,
    QuantileDifferences,
    ValueScale,
    against_reference,
    with_intervals,
)
from xmed._med.arithmetic.histograms import Histograms
from xmed._med.arithmetic.records import (
    runs_of_subjects,
    sorted_within_subjects,
    subject_bounds,
    units_in,
)
from xmed._med.arithmetic.shared_fit import NormalEquations, SharedFit, SharedModel
from xmed._med.cautions import of_balance
from xmed._med.readings import Readings
from xmed._study.adjustment import (
    LIKELIHOOD,
    Comparability,
    check_overlap,
    check_weights,
    checked_terms,
    fit_log_odds,
    tiles_of,
)
from xmed._study.arithmetic.blocks import joined
from xmed._study.arithmetic.propensity import Propensity, carried_by_fit
from xmed._study.cautions import Caution, baselines_caution
from xmed._study.clusters import Clusters, by_cluster, gathered
from xmed._study.selection import Selection
from xmed._study.study import Study

_FEW_CLUSTERS = 2000  # with more, what their subjects share adds next to nothing to their leverage
_NOTHING_LEFT = 1e-8  # of the values' sum of squares


@dataclass(frozen=True)
class Adjustment:
    """A propensity that was fitted to a selection. It owes nothing to the values."""

    propensity: Propensity | None  # None without covariates
    comparability: Comparability
    cautions: list[Caution]

    @classmethod
    def of(cls, study: Study, selection: Selection) -> Adjustment:
        roles, runner, model = study.roles, study.runner, None
        cautions: list[Caution] = []
        with single_threaded_blas():
            if roles.covariates:
                sample = study.sample(selection)
                terms, cautions = checked_terms(sample, selection.groups.subjects, roles)
                log_odds = fit_log_odds(selection, sample, terms, runner)
                model = Propensity(terms, log_odds, roles.population, roles.reference_or_usual)
            found = Comparability.of(selection, roles, model, runner)
            if model:
                left = found.information_left
                cautions += check_overlap(left, sample, terms, roles, with_time=False)
                cautions += of_balance(found.balance, roles)
                baselines = sample.covariates[roles.baselines(roles.covariates)]
                cautions += baselines_caution(baselines, sample.group, sample.cluster)
        return cls(model, found, cautions + check_weights(found.weights, selection.groups, roles))


class _Block(NamedTuple):
    """Records, with the selection's subjects in the same order."""

    records: ScratchArray
    subjects: ScratchArray

    def tiles(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        records, start = self.records.load(), 0
        for subjects in tiles_of(self.subjects.load()):
            own = slice(start, start := start + int(subjects["count"].sum()))
            yield records[own], subjects


def _blocks(readings: Readings, selection: Selection) -> list[_Block]:
    return list(map(_Block, readings.blocks, selection.subject_arrays))


def less_the_shared_fit(
    readings: Readings, model: SharedModel, study: Study, selection: Selection
) -> Readings:
    blocks, units = _blocks(readings, selection), readings.units
    n_clusters = units.count if units.clustered and units.count <= _FEW_CLUSTERS else 0
    with single_threaded_blas():
        fit = SharedFit.of(model, _NORMAL_EQUATIONS.run(study.runner, blocks, model, n_clusters))
    if fit.unexplained.min() < _NOTHING_LEFT:
        name = study.outcomes[int(fit.unexplained.argmin())].name
        raise NotTestableError(
            f"{name!r} follows exactly from the time and the covariates, so nothing is left to "
            "compare. Check that it is not among them."
        )
    shared = fit, readings.scales, study.scratch
    jobs = [Job("residuals", _residuals, block, *shared) for block in blocks]
    return replace(readings, blocks=study.runner.run("residuals", jobs))


def _normal_equations(block: _Block, model: SharedModel, n_clusters: int) -> NormalEquations:
    return reduce(add_fields, (model.sums(*tile, n_clusters) for tile in block.tiles()))


_NORMAL_EQUATIONS = Reduction("regress", _normal_equations, add_fields, is_quick=False)


def _residuals(block: _Block, fit: SharedFit, scales: np.ndarray, scratch: Scratch) -> ScratchArray:
    with single_threaded_blas():
        records = joined([fit.residuals(*tile) for tile in block.tiles()])
    records["value"] /= scales
    return scratch.put(sorted_within_subjects(records))


# --- The differences between quantiles, with errors from each subject's influence.


def quantile_differences(
    readings: Readings,
    scale: ValueScale,
    filled: np.ndarray,
    propensity: Propensity | None,
    study: Study,
    selection: Selection,
) -> QuantileDifferences | None:
    """`filled` is [window of the scale's plan]: whether every group has two subjects there."""
    runner, reference, units = study.runner, study.roles.reference_or_usual, readings.units
    if not (weights := scale.plan.weights * filled).any():
        return None
    found = _HISTOGRAMS.run(runner, readings.blocks, scale)
    quantiles = MeanQuantiles.of(scale, found, weights / weights.sum())
    blocks, carried = _blocks(readings, selection), None
    if propensity:  # the weights were fitted too, which steadies the differences
        model = propensity.terms, propensity.log_odds
        fitted = LIKELIHOOD.run(runner, selection.subject_arrays, *model)
        carried = carried_by_fit(_SENSITIVITY.run(runner, blocks, quantiles, propensity), fitted)
    shared = quantiles, propensity, carried, reference
    if units.clustered:
        clusters = Clusters(units.count, len(blocks), study.scratch)
        pieces = runner.map("quantiles", _cluster_piece, blocks, clusters, *shared)
        squares = clusters.reduced(_CLUSTER_SQUARES, pieces, runner)
    else:
        squares = _SQUARES.run(runner, blocks, *shared)
    others = [group for group in range(len(readings.groups)) if group != reference]
    df = np.array([units.df([group, reference]) for group in others])
    estimates = against_reference(quantiles.means, reference)
    squares = squares + against_reference(quantiles.biases, reference) ** 2
    return QuantileDifferences(reference, with_intervals(estimates, squares, df))


def _histograms(block: ScratchArray, scale: ValueScale) -> Histograms:
    records = block.load()
    return reduce(add_fields, map(scale.histograms, runs_of_subjects(records)))


def _sensitivity(block: _Block, quantiles: MeanQuantiles, propensity: Propensity) -> np.ndarray:
    tiles = block.tiles()
    return add(
        *(propensity.sensitivity(own, quantiles.influence(records)) for records, own in tiles)
    )


class _Influence(NamedTuple):
    rows: np.ndarray  # [subject or cluster, other group, level]


def _influences(
    block: _Block,
    quantiles: MeanQuantiles,
    propensity: Propensity | None,
    carried: np.ndarray,
    reference: int,
) -> Iterator[tuple[_Influence, np.ndarray]]:
    """Of each tile's subjects, with the tile's records."""
    for records, subjects in block.tiles():
        rows = quantiles.influence(records)
        if propensity:
            rows += propensity.influence_through_fit(subjects, carried)
        by_group = rows.reshape(-1, *quantiles.means.shape)
        yield _Influence(against_reference(by_group, reference)), records


def _squares(block: _Block, *shared: Any) -> np.ndarray:
    return add(*(np.square(each.rows).sum(axis=0) for each, _ in _influences(block, *shared)))


def _cluster_piece(block: _Block, clusters: Clusters, *shared: Any) -> Dealt:
    with single_threaded_blas():
        parts = [
            by_cluster(each, units_in(records)[subject_bounds(records)[:-1]])
            for each, records in _influences(block, *shared)
        ]
    return clusters.stored(parts)


def _cluster_squares(share: list[ScratchArray]) -> np.ndarray:
    return np.square(gathered(share, _Influence).rows).sum(axis=0)


_HISTOGRAMS = Reduction("quantiles", _histograms, add_fields)
_SENSITIVITY = Reduction("quantiles", _sensitivity, add)
_SQUARES = Reduction("quantiles", _squares, add)
_CLUSTER_SQUARES = Reduction("quantiles", _cluster_squares, add)
