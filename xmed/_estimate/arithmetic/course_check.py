"""Whether the difference changes faster than the spline of its course can follow."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from xmed._estimate.arithmetic.covariance import Covariance
from xmed._estimate.arithmetic.design import ModelDesign
from xmed._estimate.arithmetic.panel import Panel, products
from xmed._estimate.arithmetic.reml import LeastSquares, independent_columns

_MOST_TERMS = 120


def course_pvalue(design: ModelDesign, covariance: Covariance, sample: Panel) -> float:
    """A score test, robust over subjects or clusters, for a course with all the trend's terms."""
    if design.exposure.size * len(design.basis.trend) > _MOST_TERMS:
        return 1.0
    rows = design.rows(sample.by_cluster())
    finer = (
        rows.of_readings[:, : design.exposure.size, None] * rows.basis[:, None, design.basis.trend]
    )
    columns = np.hstack([rows.columns[:, :-1], finer.reshape(len(finer), -1), rows.columns[:, -1:]])
    covariance.filter(design.layout(rows, covariance.kind)).whiten(columns)
    gram = columns.T @ columns
    kept = independent_columns(gram[:-1, :-1])
    is_new = kept >= design.size
    if not is_new.any():
        return 1.0
    # The later columns of the root are what the finer terms add to the model's own.
    root = LeastSquares.of(gram, kept).root
    coefficients = root[:, ~is_new] @ (gram[-1, :-1] @ root[:, ~is_new])
    residuals, added = columns @ np.append(-coefficients, 1), columns[:, :-1] @ root[:, is_new]
    units = np.append(np.unique(rows.readings.cluster, return_index=True)[1], len(sample.counts))
    scores = products(rows.readings.bounds[units], residuals[:, None], added)[:, 0]
    total = scores.sum(axis=0)
    return float(chdtrc(len(total), total @ np.linalg.lstsq(scores.T @ scores, total)[0]))
