"""Covariates as columns of a regression: as many as the cohort can afford.

A *term* is one number for each subject. A number gives its normal score, and then itself, the
score's square and cosines of its rank. A factor gives an indicator for each level but the
commonest. Products of two main terms follow. The leading terms are also multiplied by cosines in
time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from xmed._core import buffers
from xmed._core.compiled import compiled_in_place

_FEWEST_IN_LEVEL = 3
_MOST_LEVELS, _MOST_ABSORBED = 200, 10_000
_FEW_LEVELS = 6  # a covariate with more has no products, and is constant in time
_SUBJECTS_FOR_EACH_TERM = 20
_MOST_FOR_NUMBERS, _MOST_PRODUCTS = 10, 60
_KNOTS = ndtr(np.linspace(-3.5, 3.5, 29))
_FURTHEST = 50  # standard deviations, past which a mistyped number is held


@dataclass(frozen=True)
class NumberCoding:
    """A numeric covariate. Its main term is its normal score, which no outlier can upset."""

    knots: np.ndarray
    scores: np.ndarray
    centre: float
    scale: float
    size: int  # the terms that it gives

    @classmethod
    def of(cls, sample: np.ndarray, low: float, high: float) -> NumberCoding:
        """`low` and `high` are the whole cohort's, whose rare values the sample may lack."""
        unseen = [end for end in (low, high) if end not in sample]
        distinct, counts = np.unique(np.append(sample, unseen), return_counts=True)
        ranks, kept = midranks(counts), np.arange(len(distinct))
        if len(distinct) > len(_KNOTS):
            nearest = np.rint(np.interp(_KNOTS, ranks, kept)).astype(np.int64)
            kept = np.unique(np.append(nearest, kept[[0, -1]]))
        scale = (sample.std() if np.ptp(sample) else high - low) or 1.0
        return cls(distinct[kept], ndtri(ranks[kept]), sample.mean(), scale, len(distinct) - 1)

    def main(self, column: np.ndarray) -> list[np.ndarray]:
        return [np.interp(column, self.knots, self.scores)] if self.size else []

    def further(self, column: np.ndarray, main: list[np.ndarray]) -> list[np.ndarray]:
        """The number itself, its normal score's square, and cosines of its rank."""
        if self.size < 2:
            return []
        terms = [((column - self.centre) / self.scale).clip(-_FURTHEST, _FURTHEST)]
        if self.size > 2 or len(self.knots) == 3:  # three even values have even scores
            terms.append(main[0] ** 2 - 1)
        if self.size > 3:
            cosines = [1.0, np.cos(np.pi * ndtr(main[0]))]
            while len(cosines) < self.size - 2:
                cosines.append(2 * cosines[1] * cosines[-1] - cosines[-2])
            terms += cosines[1:]
        return terms


@dataclass(frozen=True)
class LevelCoding:
    """A categorical covariate, given as codes. Rare levels share a term."""

    term: np.ndarray  # [code]; -1 for the commonest level
    size: int
    rare: np.ndarray  # [code]: whether it has subjects, but too few for a term of its own
    absorbed: bool = False  # if so it gives no columns; see `AbsorbedSystem`

    @classmethod
    def of(
        cls, subjects: np.ndarray, most: int = _MOST_LEVELS, fewest: int = _FEWEST_IN_LEVEL
    ) -> LevelCoding:
        """From the number of subjects at each level."""
        order = np.argsort(-subjects, kind="stable")[: np.count_nonzero(subjects)]
        fewest = max(fewest, subjects[order[most:]].max(initial=0) + 1)
        own = order[subjects[order] >= fewest]
        term = np.full(len(subjects), len(own) - 1)
        term[own] = np.arange(len(own)) - 1
        return cls(term, int(term[order].max()) + 1, (subjects > 0) & (subjects < fewest))

    def main(self, column: np.ndarray) -> list[np.ndarray]:
        return self._indicators(column) if self.size < _FEW_LEVELS else []

    def further(self, column: np.ndarray, main: list[np.ndarray]) -> list[np.ndarray]:
        return [] if main or self.absorbed else self._indicators(column)

    def levels(self, column: np.ndarray) -> np.ndarray:
        """From 0 to `size`."""
        return self.term[column.astype(np.int64)] + 1

    def _indicators(self, column: np.ndarray) -> list[np.ndarray]:
        return list(self.term[column.astype(np.int64)] == np.arange(self.size)[:, None])


Coding = NumberCoding | LevelCoding


def with_largest_absorbed(codings: list[Coding], level_sizes: list[np.ndarray]) -> list[Coding]:
    """If a factor has more levels than can have columns, the one with most is to be absorbed."""
    counts = [np.count_nonzero(sizes >= _FEWEST_IN_LEVEL) for sizes in level_sizes]
    if max(counts, default=0) <= _MOST_LEVELS:
        return codings
    at = int(np.argmax(counts))
    whole = LevelCoding.of(level_sizes[at], _MOST_ABSORBED, 1)
    return [*codings[:at], replace(whole, absorbed=whole.size >= _FEW_LEVELS), *codings[at + 1 :]]


@dataclass(frozen=True)
class Terms:
    """In order: main terms, numbers' further terms, products, and the levels of large factors."""

    codings: list[Coding]
    products: list[tuple[int, int]]  # of main terms
    widths: tuple[int, ...]  # for each time term, the leading terms that are multiplied by it

    @classmethod
    def of(
        cls,
        codings: list[Coding],
        sample: np.ndarray,
        group: np.ndarray,
        cluster: np.ndarray | None,
        sizes: np.ndarray,
    ) -> Terms:
        """`sample` is [covariate, subject], with their `group` and `cluster`.

        `sizes` are the whole groups'. A small one limits what can be learnt of who is in it.
        """
        if len(group) == sizes.sum():
            codings = _without_repeats(codings, sample)
        n = min(int(sizes.sum()), 2 * len(sizes) * int(sizes.min()))
        budget = n // _SUBJECTS_FOR_EACH_TERM
        limits = [_most_for_clusters(column, cluster) for column in sample]
        codings = list(map(_limited, codings, limits))

        def count(most: int) -> int:
            return sum(_limited(coding, most).size for coding in codings)

        mains = [coding.main(column) for coding, column in zip(codings, sample, strict=True)]
        owner = [at for at, own in enumerate(mains) for _ in own]
        pairs = [
            (a, b)
            for a, b in combinations(range(len(owner)), 2)
            if owner[a] != owner[b] and max(limits[owner[a]], limits[owner[b]]) > 3
        ]
        if len(pairs) > (affordable := max(min(_MOST_PRODUCTS, budget - count(3)), 0)):
            link = [_link(term, group) for own in mains for term in own]
            pairs = sorted(pairs, key=lambda pair: -link[pair[0]] * link[pair[1]])[:affordable]
        most = min(round(2 + 0.7 * np.log2(max(n / 50, 1))), _MOST_FOR_NUMBERS)
        while most > 2 and count(most) + len(pairs) > budget:
            most -= 1

        terms = cls([_limited(coding, most) for coding in codings], pairs, ())
        width = len(terms.columns(sample[:, :0]))
        varying = width + terms.n_absorbed_terms
        varying -= sum(each.size for each in codings if _is_large_factor(each))
        widths = [width, varying if varying <= budget else len(owner)]
        widths += [len(owner)] * (4 if n >= 10_000 else 2 if n >= 1000 else 0)
        return replace(terms, widths=tuple(widths))

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.widths[0]

    @property
    def n_absorbed_terms(self) -> int:
        return sum(each.size for each in self.codings if _is_absorbed(each))

    @property
    def n_levels(self) -> int:
        """Of the absorbed factor; 0 without one."""
        return self.n_absorbed_terms and self.n_absorbed_terms + 1

    def levels(self, covariates: np.ndarray) -> np.ndarray:
        """[subject]: its level of the absorbed factor. Empty without one."""
        for coding, column in zip(self.codings, covariates, strict=True):
            if isinstance(coding, LevelCoding) and coding.absorbed:
                return coding.levels(column)
        return np.empty(0, np.int64)

    def columns(self, covariates: np.ndarray) -> np.ndarray:
        """[term, subject], from [covariate, subject]."""
        mains: list[np.ndarray] = []
        further: list[np.ndarray] = []
        last: list[np.ndarray] = []
        for coding, column in zip(self.codings, covariates, strict=True):
            own = coding.main(column)
            mains += own
            (last if _is_large_factor(coding) else further).extend(coding.further(column, own))
        terms = [*mains, *further, *(mains[a] * mains[b] for a, b in self.products), *last]
        columns = buffers.empty(len(terms), covariates.shape[1])
        return np.stack(terms, out=columns) if terms else columns


def midranks(mass: np.ndarray) -> np.ndarray:
    """The middle of each bin's share of the whole, from 0 to 1."""
    return (np.cumsum(mass) - mass / 2) / mass.sum()


def explained_share(coding: Coding, column: np.ndarray, group: np.ndarray) -> float:
    """How much of who is in which group one covariate's terms explain."""
    main = coding.main(column)
    members = np.eye(group.max() + 1)[group]
    if isinstance(coding, LevelCoding) and coding.absorbed:
        _, level, counts = np.unique(coding.levels(column), return_inverse=True, return_counts=True)
        left = members - (sum_by_level(members, level, len(counts)) / counts[:, None])[level]
        within = (left**2).sum() / max(len(group) - len(counts), 1)
        return 1 - within / max(members.var(axis=0).sum(), 1e-300)
    return 1 - _unexplained(members, main + coding.further(column, main))


def _is_absorbed(coding: Coding) -> bool:
    return isinstance(coding, LevelCoding) and coding.absorbed


def _is_large_factor(coding: Coding) -> bool:
    return isinstance(coding, LevelCoding) and coding.size >= _FEW_LEVELS


def _limited(coding: Coding, most: int) -> Coding:
    return (
        replace(coding, size=min(coding.size, most)) if isinstance(coding, NumberCoding) else coding
    )


def _most_for_clusters(column: np.ndarray, cluster: np.ndarray | None) -> int:
    """The terms that a covariate may have: few if it is a trait of few whole clusters."""
    if cluster is not None:
        _, first, which = np.unique(cluster, return_index=True, return_inverse=True)
        if len(first) < len(cluster) and (column == column[first][which]).all():
            return max(len(first) // _SUBJECTS_FOR_EACH_TERM, 1)
    return _MOST_FOR_NUMBERS


def _link(term: np.ndarray, group: np.ndarray) -> float:
    return 1 - _unexplained(term[:, None] * 1.0, list(np.eye(group.max() + 1)[group].T))


def _unexplained(targets: np.ndarray, terms: list[np.ndarray]) -> float:
    design = np.column_stack([np.ones(len(targets)), *terms])
    left = targets - design @ np.linalg.lstsq(design, targets)[0]
    total = targets.var(axis=0).sum()
    return float((left**2).mean(axis=0).sum() / total) if total else 1.0


def _without_repeats(codings: list[Coding], covariates: np.ndarray) -> list[Coding]:
    """A covariate that only repeats earlier ones, as in other units, must not use up terms."""
    kept: list[Coding] = []
    earlier: list[np.ndarray] = []
    for coding, column in zip(codings, covariates, strict=True):
        own = coding.main(column)
        if own and earlier and _unexplained(np.array(own, float).T, earlier) < 1e-12:
            coding = replace(coding, size=0)
        else:
            earlier += own
        kept.append(coding)
    return kept


# --- Regression on a factor with thousands of levels, without a column for each.
#
# The levels' indicators are orthogonal to each other, so their block of a Gram matrix is diagonal.
# Eliminating that block *absorbs* the factor, and leaves a system as small as the other terms'.


def sum_by_level(rows: np.ndarray, level: np.ndarray, n_levels: int) -> np.ndarray:
    """[level, column], from `rows` [row, column] and each one's `level`."""
    sums = np.zeros((n_levels, rows.shape[1]))
    if n_levels:
        add_rows(np.ascontiguousarray(rows), level, sums)
    return sums


@compiled_in_place
def add_rows(rows: np.ndarray, places: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(places)):
        for column in range(rows.shape[1]):
            sums[places[row], column] += rows[row, column]


@dataclass(frozen=True)
class AbsorbedSystem:
    """The normal equations of some terms and a factor."""

    sizes: np.ndarray  # [level]: the diagonal block, all positive
    means: np.ndarray  # [level, term]: the terms' means at each level
    within: np.ndarray  # [term, term]: their Gram matrix within levels

    @classmethod
    def of(cls, gram: np.ndarray, by_level: np.ndarray, sizes: np.ndarray) -> AbsorbedSystem:
        """`by_level` is [level, term]. `gram` needs a ridge if a term is constant within levels."""
        means = by_level / sizes[:, None]
        return cls(sizes, means, gram - by_level.T @ means)

    def solve(self, terms: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients [term, target] and [level, target], from such right-hand sides."""
        slopes = np.linalg.solve(self.within, terms - self.means.T @ levels)
        return slopes, levels / self.sizes[:, None] - self.means @ slopes
