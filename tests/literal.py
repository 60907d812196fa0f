"""The estimator and the bootstrap written out as they are defined, with no regard for speed."""

import numpy as np
import pandas as pd

KERNELS = {
    "epanechnikov": lambda u: 0.75 * (1 - u**2),
    "uniform": lambda u: np.full_like(u, 0.5),
    "triangular": lambda u: 1 - abs(u),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2,
    "triweight": lambda u: 35 / 32 * (1 - u**2) ** 3,
    "tricube": lambda u: 70 / 81 * (1 - abs(u) ** 3) ** 3,
    "cosine": lambda u: np.pi / 4 * np.cos(np.pi * u / 2),
}


class Window:
    """One group's readings near time t. `table` has id, t, the outcomes and maybe weight."""

    def __init__(self, table, t, h, kernel="epanechnikov", values=("z",)):
        u = ((table["t"] - t) / h).to_numpy()
        size = table.groupby("id")["id"].transform("size").to_numpy()
        k = np.where(abs(u) <= 1, KERNELS[kernel](u), 0) / size
        k *= np.asarray(table.get("weight", 1.0))
        inside = k > 1e-14
        self.u, self.k = u[inside], k[inside]
        self.id, self.z = table["id"].to_numpy()[inside], table[list(values)].to_numpy()[inside]
        self.filled = len(set(self.id)) >= 2

    @property
    def sloped(self):
        """Whether time t is within four standard deviations of the times, singly and in pairs."""
        a, b = np.nonzero(self.id[:, None] != self.id)
        pairs = (self.u[a] + self.u[b]) / 2, self.k[a] * self.k[b], 2
        for x, weights, factor in ((self.u, self.k, 1), pairs):
            mean = np.average(x, weights=weights)
            variance = factor * np.average((x - mean) ** 2, weights=weights)
            if variance < 1e-12 or mean**2 > 16.00001 * variance:
                return False
        return True


def intercept(x, y):
    """The weighted least-squares fit of |z - z'| over pairs of different subjects."""
    a, b = np.nonzero(x.id[:, None] != y.id)
    columns = [np.ones(len(a))] + [x.u[a]] * x.sloped + [y.u[b]] * y.sloped
    root = np.sqrt(x.k[a] * y.k[b])
    distances = np.linalg.norm(x.z[a] - y.z[b], axis=1)
    return np.linalg.lstsq(np.array(columns).T * root[:, None], distances * root)[0][0]


def g_curves(table, in_x, grid, bandwidths, **options):
    curves = np.full((3, len(grid)), np.nan)
    for index, t in enumerate(grid):
        x = Window(table[in_x], t, bandwidths[0], **options)
        y = Window(table[~in_x], t, bandwidths[1], **options)
        if x.filled and y.filled:
            curves[:, index] = intercept(x, y), intercept(x, x), intercept(y, y)
    return curves


def time_mean(curve, grid):
    return np.trapezoid(np.nan_to_num(curve), grid) / (grid[-1] - grid[0])


def statistic(table, in_x, grid, bandwidths, **options):
    g1, g2, g3 = g_curves(table, in_x, grid, bandwidths, **options)
    return time_mean(2 * g1 - g2 - g3, grid)


def bootstrap(table, in_x, grid, bandwidths, signs, **options):
    """T* for each row of `signs`, which has a column for each id in sorted order."""
    form = bootstrap_form(table, in_x, grid, bandwidths, **options)
    return np.einsum("ri,ij,rj->r", signs, form, signs) - np.trace(form)


def bootstrap_form(table, in_x, grid, bandwidths, **options):
    """[subject, subject]: what the products of their signs are multiplied by."""
    ids = np.sort(table["id"].unique())
    forms = np.zeros((len(ids), len(ids), len(grid)))
    for index, t in enumerate(grid):
        x = Window(table[in_x], t, bandwidths[0], **options)
        y = Window(table[~in_x], t, bandwidths[1], **options)
        if not (x.filled and y.filled):
            continue
        z = np.vstack([x.z, y.z])
        distances = np.linalg.norm(z[:, None] - z, axis=2)
        dp, dl = np.hstack([_influences(x, ids), -_influences(y, ids)]).transpose(2, 1, 0)
        forms[:, :, index] = (dp - 2 * dl).T @ distances @ dp
    return time_mean(forms, grid)


def _influences(window, ids):
    """[subject, reading, p or l]."""
    k, u = window.k, window.u
    design = np.array([np.ones_like(u)] + [u] * window.sloped).T
    inverse = np.linalg.inv(design.T @ (design * k[:, None]))
    constant, linear = k / k.sum(), k * (design @ inverse[0])
    hat = k * np.einsum("ai,ij,aj->a", design, inverse, design)
    rows = []
    for subject in ids:
        own = window.id == subject
        parts = [weights * own - weights[own].sum() * constant for weights in (constant, linear)]
        rows.append(np.array(parts).T / np.sqrt(1 - min(hat[own].sum(), 0.8)))
    return np.array(rows)


def random_table(seed, sizes=(9, 12), visits=(1, 6), ties=False):
    """Columns id, t, z, w and g, where g numbers the groups."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    ids = np.repeat(np.arange(len(group)), rng.integers(visits[0], visits[1] + 1, len(group)))
    t = rng.random(len(ids))
    z = rng.normal(size=len(group))[ids] + 2 * t + rng.normal(size=len(ids))
    w = 10 * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": t, "z": z.round() if ties else z, "w": w, "g": group[ids]})
