"""The pairs engine's sums in plain NumPy, as a yardstick. BLAS may use every core."""

import numpy as np
import xarray as xr


def plain_pair_sums(cohort: xr.Dataset, n_resamples: int = 999) -> np.ndarray:
    """R00 and R10 within X, and X's sums against everyone, at 51 times with h = 0.2."""
    sizes, times, values = (cohort[name].values for name in ("rowsize", "time", "value"))
    subject = np.repeat(np.arange(len(sizes)), sizes)
    in_x = np.tile(cohort["group"].values == "x", (n_resamples + 1, 1))
    labels = np.random.default_rng(0).permuted(in_x, axis=1).T.astype(float, order="C")
    sums = []
    for t in np.linspace(0, 1, 51):
        inside = abs(times - t) < 0.2
        u, z = (times[inside] - t) / 0.2, values[inside]
        k = (1 - u**2) / sizes[subject[inside]]
        present, starts = np.unique(subject[inside], return_index=True)
        by_column = np.add.reduceat(abs(z[:, None] - z) * k, starts, axis=1)
        m00, m10 = (np.add.reduceat(by_column * w[:, None], starts) for w in (k, k * u))
        x = labels[present]
        quadratic = [((m @ x) * x).sum(axis=0) for m in (m00, m10)]
        sums.append([*quadratic, m00.sum(axis=1) @ x, m10.sum(axis=1) @ x, m10.sum(axis=0) @ x])
    return np.array(sums)
