"""The score test as docs/score-test.md writes it, with dense matrices and nothing of xmed's.

It takes a table with the columns id, t, z and g, in which all distinct numbers can be cut points.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

SHARES = np.array([0.55, 0.2, 0.25])


def mixture_tail(q, weights):
    """Imhof's inversion of the characteristic function."""
    if q <= 0:
        return 1.0
    q, weights = q / weights.max(), weights / weights.max()

    def wave(u, part):
        return part(np.prod((1 - 1j * weights * u) ** -0.5)) / u

    def whole(u):
        return wave(u, np.imag) * np.cos(q * u / 2) - wave(u, np.real) * np.sin(q * u / 2)

    near = integrate.quad(whole, 0, 1, limit=500, epsabs=1e-13)[0]
    far = [
        integrate.quad(wave, 1, np.inf, (part,), weight=weight, wvar=q / 2, epsabs=1e-12)[0]
        for part, weight in ((np.imag, "cos"), (np.real, "sin"))
    ]
    return 0.5 + (near + far[0] - far[1]) / np.pi


def midrank(x, w):
    return ((x < x[:, None]) + (x == x[:, None]) / 2) @ w / w.sum()


def project(onto, columns, w):
    root = np.sqrt(w)[:, None]
    return onto @ np.linalg.lstsq(root * onto, root * columns, rcond=1e-9)[0]


def gram_schmidt(columns, w, least):
    kept = columns.copy()
    for k in range(1, columns.shape[1]):
        kept[:, k] -= project(kept[:, :k], columns[:, [k]], w)[:, 0]
        kept[:, k] *= np.average(kept[:, k] ** 2, weights=w) > least
    return kept


def logistic_chance(terms, member):
    x = np.column_stack([np.ones(len(member)), terms])
    ridge, beta = 0.01 * (np.arange(x.shape[1]) > 0), np.zeros(x.shape[1])
    for _ in range(30):
        p = special.expit(x @ beta)
        hessian = x.T @ np.diag(p * (1 - p)) @ x + np.diag(ridge)
        beta += np.linalg.solve(hessian, x.T @ (member - p) - ridge * beta)
    return special.expit(x @ beta)


def chances(terms, group):
    each = np.column_stack([logistic_chance(terms, group == g) for g in np.unique(group)])
    return each / each.sum(axis=1, keepdims=True)


def value_terms(z, inside, counts):
    phi = np.zeros((len(z), 4))
    for rows in inside.T:
        u = midrank(z[rows], counts[rows])
        legendre = [np.sqrt(2 * m + 1) * special.eval_legendre(m, 2 * u - 1) for m in range(5)]
        phi[rows] = gram_schmidt(np.column_stack(legendre), counts[rows], 1e-18)[:, 1:]
    return phi


def is_steep(level, tau, inside, owns, w):
    squares = []
    for rows in inside.T:
        if np.ptp(tau[rows]):
            line = w * rows * (tau - np.average(tau, weights=w * rows))
            squares.append((line @ level) ** 2 / max(line @ line, ((line @ owns) ** 2).sum()))
    return bool(squares) and stats.chi2.sf(sum(squares), len(squares)) < 1e-6


def without_trend(t, z, inside, counts):
    """For values that have no ties."""
    mass = pd.Series(counts).groupby(t).sum()
    steps = np.sqrt(mass.index.diff()[1:] * mass.rolling(2).sum().iloc[1:].to_numpy())
    length, pieces = np.cumsum(steps.to_numpy()), max(inside.shape[1] // 2, 3)
    knots = [mass.index[1:][length >= k / pieces * length[-1]][0] for k in range(1, pieces)]
    spline = np.column_stack([np.vander(t, 4), *((t - knot).clip(min=0) ** 3 for knot in knots)])

    def fitted(y):
        fenced = y.copy()
        for rows in inside.T:
            middle = np.sort(y[rows])[rows.sum() // 10 : rows.sum() - rows.sum() // 10]
            fenced[rows] = y[rows].clip(
                3 * middle[0] - 2 * middle[-1], 3 * middle[-1] - 2 * middle[0]
            )
        fit = project(spline, fenced[:, None], counts)[:, 0]
        for _ in range(3):
            limit = 4.5 * np.median(abs(y - fit))
            fit = project(spline, y.clip(fit - limit, fit + limit)[:, None], counts)[:, 0]
        return y - fit, np.average(abs(fenced - fit), weights=counts)

    left, spread = fitted(z)
    if z.min() <= 0:
        return left
    log_left, log_spread = fitted(np.log(z))
    return log_left if log_spread * stats.gmean(z, weights=counts) < spread else left


def smooth_terms(t, z, w, owns):
    tau, wanted = midrank(t, w), max(round(np.sqrt(owns.shape[1]) / 2), 2)
    period = t if len(set(t)) <= 2 * wanted else np.floor(tau * wanted + 1e-9)
    inside, counts = pd.get_dummies(period).to_numpy(), np.minimum(1, 20 * w)
    phi = value_terms(z, inside, counts)
    if len(set(z)) > 11 and is_steep(phi[:, 0], tau, inside, owns, w):
        phi = value_terms(without_trend(t, z, inside, counts), inside, counts)
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(tau, np.arange(1, 11)))
    psi = gram_schmidt(np.column_stack([np.ones(len(t)), cosines]), w, 0.01)
    used = psi.any(axis=0)
    return phi, np.hstack([psi[:, used], psi[:, ~used]]), np.hstack([inside, inside * tau[:, None]])


def score_test(table, terms=None, widths=(), cluster=None):
    """`terms` and `cluster` have a row for each subject, in the order of the ids."""
    t, z = table["t"].to_numpy(float), table["z"].to_numpy(float)
    owns = pd.get_dummies(table["id"]).to_numpy(float)  # [reading, subject]
    visits, group = owns.sum(axis=0), table.groupby("id")["g"].first().to_numpy()
    n, w, mean = len(visits), owns @ (1 / visits), (owns / visits).T
    phi, psi, lines = smooth_terms(t, z, w, owns)

    terms = np.empty((n, 0)) if terms is None else terms
    chance = chances(terms, group)
    contrasts = 1 if chance.shape[1] == 2 else chance.shape[1]
    d = (pd.get_dummies(group).to_numpy(float) - chance)[:, :contrasts]
    x = owns @ np.hstack([chance, terms])
    covariates = [x[:, : chance.shape[1] + width] * psi[:, [k]] for k, width in enumerate(widths)]
    covariates = np.hstack([np.empty((len(t), 0)), *covariates])
    nuisance = np.hstack([lines, covariates])

    def residual(columns):
        return columns - project(nuisance, columns, w)

    within = w @ (phi[:, 0] - owns @ mean @ phi[:, 0]) ** 2
    expected = (w * (1 - w)) @ phi[:, 0] ** 2
    rho = np.clip(1 - within / expected, 0, 0.95) if expected else 0
    pull, gain = visits * rho / (1 + (visits - 1) * rho), visits / (1 + (visits - 1) / 10)
    centred = (owns @ gain)[:, None] * (psi - owns @ (pull[:, None] * (mean @ psi)))[:, 1:]
    r = residual(phi)

    def subject_scores(plain, course):
        normal = r[:, [0]] + 0.187 * r[:, [2]]
        shape = [plain * r[:, [m]] for m in (1, 2, 3)]
        return mean @ np.hstack([plain[:, [0]] * r[:, [0]], course * normal, *shape])

    u, labels = [], []
    for own in (owns @ d).T:
        plain, course = residual(own[:, None] * psi[:, :6]), residual(own[:, None] * centred)
        u.append(subject_scores(plain, course - project(plain[:, [0]], course, w)))
        labels.append(plain[:, 0])
    u, unlabelled = np.stack(u, axis=1), subject_scores(psi[:, :6], centred)

    def hat(columns):
        inverse = np.linalg.pinv(np.sqrt(w)[:, None] * columns, rcond=1e-9)
        return mean @ columns @ inverse @ inverse.T @ (mean @ columns).T

    shared = hat(covariates - project(lines, covariates, w)) + 1 / n
    np.fill_diagonal(shared, hat(nuisance).diagonal())
    gathers = pd.get_dummies(np.arange(n) if cluster is None else cluster).to_numpy(float).T
    direction = gathers * (d[:, 0] if contrasts == 1 else 1)
    leverage = np.diag(direction @ shared @ direction.T) / (direction**2).sum(axis=1)
    inflated = gathers / np.sqrt(1 - leverage.clip(0, 0.8))[:, None]

    skew = (unlabelled**3).sum(axis=0) / np.maximum((unlabelled**2).sum(axis=0), 1e-300)
    units = np.einsum("ci,igk->cgk", inflated, u)
    raw = parts(u.sum(axis=0), units, skew * np.einsum("ig,igk->gk", d, u))
    a = labels[0]
    drift = 2 / 3 * skew[0] * (d[:, 0] ** 3).sum() / (d[:, 0] ** 2).sum()
    estimate = effect(mean @ (a * r[:, 0]), mean @ a**2, gathers, inflated, drift)
    return {**combined(raw), **estimate}


def parts(total, units, drift):
    """`total` and `drift` are [contrast, score], and `units` [cluster, contrast, score]."""
    variance = (units**2).sum(axis=0)
    varies = variance > 1e-12
    variance = np.where(varies, variance, np.nan)
    total = total / np.sqrt(np.maximum(1 - 2 / 3 * drift / variance, 0.5))
    shape = np.array([1 / (m * k**2) for m in (1, 2, 3) for k in range(1, 7)])
    with np.errstate(divide="ignore"):
        weights = [
            1 / variance[:, :1],
            1 / np.arange(1, 11) / variance[:, 1:11],
            shape / np.nansum(shape * variance[:, 11:], axis=1, keepdims=True),
        ]
    found = []
    for weight, own in zip(weights, (np.s_[:1], np.s_[1:11], np.s_[11:]), strict=True):
        kept = varies[:, own]
        if not kept.any():
            found.append(np.nan)
            continue
        rows = (units[:, :, own] * np.sqrt(weight))[:, kept]
        q, v = (weight * total[:, own] ** 2)[kept].sum(), rows.T @ rows
        kappa = min(((rows**2).sum(axis=1) ** 2).sum() / (v**2).sum(), 0.5)
        if len(v) == 1:
            q *= 1 + min(kappa * (q / np.trace(v) - 3) / 6, 0.5)
        else:
            q = np.trace(v) + (q - np.trace(v)) / np.sqrt(1 - kappa)
        spectrum = np.linalg.eigvalsh(v)
        found.append(mixture_tail(q, spectrum[spectrum > 1e-10 * spectrum.max()]))
    return np.array(found)


def combined(raw):
    def cauchy(chosen):
        p, shares = raw[list(chosen)], SHARES[list(chosen)]
        tangents = np.tan((0.5 - np.minimum(p, 0.95)) * np.pi)
        return p[0] if len(p) == 1 else stats.cauchy.sf(np.average(tangents, weights=shares))

    tested = np.flatnonzero(~np.isnan(raw))
    subsets = [each for size in (1, 2, 3) for each in combinations(tested, size)]
    adjusted = [max((cauchy(s) for s in subsets if part in s), default=1.0) for part in range(3)]
    return {"pvalue": cauchy(tested), "parts": adjusted}


def effect(scores, information, gathers, inflated, drift):
    slope, total = scores.sum() / information.sum(), information.sum()
    nu = total**2 / ((gathers @ information) ** 2).sum()
    variance = ((inflated @ (scores - slope * information)) ** 2).sum() * nu / (nu - 1)
    bound = stats.t.ppf(0.975, nu - 1) ** 2
    reach = np.sort(np.roots([total**2, -bound * drift * total, -bound * variance]))
    ends = slope + np.sign(reach) * np.maximum(abs(reach), np.sqrt(bound * variance / 2) / total)
    at_zero = max(variance - drift * total * slope, variance / 2)
    pvalue = 2 * stats.t.sf(abs(slope) * total / np.sqrt(at_zero), nu - 1)
    scale = np.sqrt(12)
    error = np.sqrt(variance) / total
    return {
        "effect": slope / scale,
        "error": error / scale,
        "interval": ends / scale,
        "own": pvalue,
    }
