"""The paper's baseline: principal component scores by PACE, then an energy test on them."""

import dcor
import numpy as np
import xarray as xr
from fdars.pace_fpca import irreg_fdata_from_lists, pace_fpca

import xmed

BANDWIDTH = 0.05  # of a Gaussian kernel, for the mean and the covariance
EXPLAINED = 0.99
LEAST_NOISE = 0.01  # keeps the conditional expectations stable where there is no noise


def fpca_pvalues(
    cohort: xr.Dataset, augment: bool, n_permutations: int, seed: int
) -> tuple[float, float]:
    """With components fitted to each group, and to both at once: the paper does not say which."""
    rng = np.random.default_rng([seed, 1])
    rowsize, in_y = cohort["rowsize"].values, cohort["group"].values == "y"
    variances = xmed.noise_variance(cohort, "value", "group").values
    values, noise = cohort["value"].values, variances.mean()
    if augment:
        noise = variances.max()
        added = np.repeat(np.sqrt(noise - variances)[in_y.astype(int)], rowsize)
        values = values + added * rng.normal(size=len(values))
    cuts = np.cumsum(rowsize)[:-1]
    curves = list(zip(np.split(cohort["time"].values, cuts), np.split(values, cuts), strict=True))

    x, y = (_fit([curves[i] for i in np.flatnonzero(own)], noise) for own in (~in_y, in_y))
    pooled = _fit(curves, noise)
    shared = min(x.shape[1], y.shape[1])
    samples = (x[:, :shared], y[:, :shared]), (pooled[~in_y], pooled[in_y])
    by_group, together = (
        dcor.homogeneity.energy_test(*pair, num_resamples=n_permutations, random_state=rng).pvalue
        for pair in samples
    )
    return by_group, together


def _fit(curves: list[tuple[np.ndarray, np.ndarray]], noise: float) -> np.ndarray:
    """The scores of the components that explain most of the variance."""
    data = irreg_fdata_from_lists(*map(list, zip(*curves, strict=True)))
    fit = pace_fpca(data, ncomp=10, bandwidth=BANDWIDTH, sigma2=max(noise, LEAST_NOISE))
    explained = np.cumsum(fit["eigenvalues"]) / np.sum(fit["eigenvalues"])
    return fit["scores"][:, : np.searchsorted(explained, EXPLAINED) + 1]
