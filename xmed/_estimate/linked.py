"""Odds, risk and rate ratios: the fit by repeated least squares, and the means that it gives."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from xmed._core.errors import NotTestableError
from xmed._core.jobs import ByField, Reduction, add, add_fields
from xmed._estimate.arithmetic.covariance import Covariance, Covariances, Kind
from xmed._estimate.arithmetic.design import ModelDesign, Moments
from xmed._estimate.arithmetic.links import Linearised
from xmed._estimate.arithmetic.reml import LeastSquares, NotFittedError, fit_covariance
from xmed._estimate.passes import FittedModel, fitting_sample, require_estimable
from xmed._estimate.readings import ModelData
from xmed._estimate.scale import RATE
from xmed._study.arithmetic.blocks import Block
from xmed._study.arithmetic.terms import sum_by_level

_MOST_STEPS, _MOST_PASSES = 60, 30
_SETTLED = 1e-8  # a step's square, in standard errors
_NEARLY_LINEAR = 0.03  # a step in the predictors, of which half the square is missed
_LONGEST_STEP = 3.0  # in any predictor
_WITHOUT_EVENTS = 12.0  # a predictor this far from the usual one is on its way to infinity
_FEWEST_REPEATS, _EVENTS_FOR_EACH_TERM = 5, 3


def fit_linked(data: ModelData, design: ModelDesign) -> FittedModel:
    """The working covariance is fitted to the sample, since any gives valid errors."""
    sample, link = fitting_sample(data, design), data.settings.scale.link
    assert link is not None
    columns = design.rows(sample).columns[:, :-1] / sample.root_weights[:, None]
    usual = float(link(data.census.totals[0].sum() / data.census.totals[1].sum()))
    ones = np.column_stack([columns, np.full(len(columns), usual)])
    start = LeastSquares.of(ones.T @ ones)
    design = replace(design, linearised=Linearised(link, usual, start.coefficients))
    whole = len(sample.times) == data.n_readings
    if whole:
        require_estimable(data, design, start, has_values=False)
    model = _of_sample(data, design, sample, columns, start)
    model = model if whole else _over_everyone(data, model, columns)
    if np.abs(model.fit.coefficients[-design.n_effects :]).max() > _WITHOUT_EVENTS:
        raise NotTestableError(_no_ratio(data))
    return model


def _of_sample(
    data: ModelData, design: ModelDesign, sample: Block, columns: np.ndarray, start: LeastSquares
) -> FittedModel:
    assert design.linearised is not None
    usual, is_part = design.linearised.usual, len(sample.times) < data.n_readings
    n_events = min(
        sample.values.sum(), np.inf if data.settings.scale == RATE else (1 - sample.values).sum()
    )
    try:
        if is_part and n_events < _EVENTS_FOR_EACH_TERM * len(start.kept):
            raise NotFittedError
        model = _iterated(design, sample, columns, start.kept, "independent")
    except NotFittedError:
        if not is_part:
            raise NotTestableError(_no_ratio(data)) from None
        # Everyone together may well have the events that the sample lacks.
        independent = Covariances((Covariance.start("independent", np.empty(0)),))
        found = independent, start, np.zeros((design.size, 1)), design.moments(design.rows(sample))
        return FittedModel(design, *found, len(sample.counts), [])
    repeats = data.n_readings - data.census.n_subjects
    try:
        if repeats and np.abs(columns @ model.fit.coefficients - usual).max() > _WITHOUT_EVENTS:
            raise NotFittedError("some visit or level of a covariate has only one kind of reading")
        if repeats >= _FEWEST_REPEATS:
            return _iterated(model.design, sample, columns, start.kept, "exchangeable")
    except NotFittedError as error:
        return replace(
            model, fallbacks=[f"The exchangeable covariance was given up, because {error}."]
        )
    return model


def _no_ratio(data: ModelData) -> str:
    return (
        f"Given the time and any covariates, {data.roles.name!r} all but decides {data.outcome!r}, "
        f"so the {data.settings.scale.measure} is zero or infinite. Adjust for less; give "
        "terms='linear' (--terms linear) or course='constant' (--course constant); or use the "
        "linear scale, for a difference."
    )


def _at(design: ModelDesign, coefficients: np.ndarray) -> ModelDesign:
    assert design.linearised is not None
    return replace(design, linearised=design.linearised._replace(coefficients=coefficients))


def _iterated(
    design: ModelDesign, sample: Block, columns: np.ndarray, kept: np.ndarray, kind: Kind
) -> FittedModel:
    """`columns` is the sample's plain design."""
    assert design.linearised is not None
    current = design.linearised.coefficients
    covariances = Covariances((Covariance.start(kind, np.ones(len(design.random_terms(kind)))),))
    for _ in range(_MOST_STEPS):
        design = _at(design, current)
        rows = design.rows(sample)
        optimum = fit_covariance(covariances, design.layout(rows, kind), rows.columns, kept, 1e-6)
        covariances, fit = optimum.covariances, optimum.fit
        step = fit.coefficients - current
        if step @ fit.gram[:-1, :-1] @ step < _SETTLED:
            found = covariances, fit, optimum.step.extra_root, design.moments(rows)
            return FittedModel(design, *found, len(sample.counts), [])
        current = current + step / max(np.abs(columns @ step).max() / _LONGEST_STEP, 1)
    raise NotFittedError("its fit did not converge")


class _Sums(NamedTuple):
    gram: np.ndarray
    moments: Moments


def _block_sums(readings: Block, design: ModelDesign, covariances: Covariances) -> _Sums:
    def of_tile(tile: Block) -> _Sums:
        rows = design.rows(tile)
        moments = design.moments(rows)
        whitened = covariances.filter(design.layout(rows, covariances.kind)).whiten(rows.columns)
        return _Sums(whitened.T @ whitened, moments)

    return reduce(_FIT.combine, map(of_tile, readings.tiles(design.tile_size)))


_FIT = Reduction("fit", _block_sums, ByField(gram=add, moments=add_fields), is_quick=False)


def _over_everyone(data: ModelData, model: FittedModel, columns: np.ndarray) -> FittedModel:
    assert model.design.linearised is not None
    (link, usual, _), current = model.design.linearised, model.fit.coefficients
    if np.abs(columns @ current - usual).max() > _WITHOUT_EVENTS:  # which others may have
        current = np.linalg.lstsq(columns, np.full(len(columns), usual), rcond=1e-8)[0]
    for _ in range(_MOST_PASSES):
        model = replace(model, design=_at(model.design, current))
        gram, moments = data.passes.total(_FIT, model.design, model.covariances)
        fit = LeastSquares.of(gram)
        require_estimable(data, model.design, fit)
        step, weights = fit.coefficients - current, link.slope(columns @ current)
        moves = columns @ step
        if np.average(moves**2, weights=weights) < _NEARLY_LINEAR**2:
            return replace(model, fit=fit, moments=moments, extra_root=0 * model.extra_root)
        current = current + step / max(np.abs(moves).max() / _LONGEST_STEP, 1)
    raise NotTestableError(_no_ratio(data))


def standardised(
    data: ModelData, model: FittedModel, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean risk or rate, as a logit or a logarithm; its slopes in the coefficients; and the
    variance that it has from the sample's covariates.

    `rows` [..., column] are the design at the subjects' mean covariates, whose risk is not their
    mean risk.
    """
    design, coefficients, scale = model.design, model.fit.coefficients, data.settings.scale
    assert scale.link is not None and scale.of_means is not None
    sample, own = fitting_sample(data, design), design.columns
    found, weights = replace(design, linearised=None).rows(sample), sample.weight
    if design.population and (fit := design.population.predicting) is not None:
        weights = design.overlap_weights(found.of_subjects, sample, fit)
    weights = weights / weights.sum()
    apart = sample.subject_means(found.columns[:, :-1] / sample.root_weights[:, None])
    apart = apart[sample.bounds[:-1]]
    apart[:, own["trend"]] = apart[:, own["effects"]] = 0
    apart -= weights @ apart
    predictors = ((rows @ coefficients)[..., None] + apart @ coefficients).clip(-40, 40)
    each, slopes = scale.link.inverse(predictors), scale.link.slope(predictors) * weights
    means, units = each @ weights, np.unique(sample.cluster, return_inverse=True)[1]
    pulls = ((each - means[..., None]) * weights).reshape(means.size, -1).T
    sampling = np.square(sum_by_level(pulls, units, units.max() + 1)).sum(axis=0)
    shown = scale.of_means(means if scale.name == "rate" else means.clip(max=1 - 1e-6))
    gradients = slopes.sum(axis=-1, keepdims=True) * rows + slopes @ apart
    slope = scale.of_means.slope(shown)
    return shown, gradients / slope[..., None], sampling.reshape(means.shape) / slope**2
