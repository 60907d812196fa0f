"""Covariates as columns of a regression: as many as the cohort can afford."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from xmed._stats.score.ranks import midranks

FEWEST_IN_LEVEL = 3
MOST_LEVELS = 200
_FEW_LEVELS = 6  # a covariate with more has no products, and is constant in time
_SUBJECTS_FOR_EACH_TERM = 20
_MOST_PRODUCTS = 60
_KNOTS = ndtr(np.linspace(-3.5, 3.5, 29))
_FURTHEST = 50  # standard deviations, past which a mistyped number is held


@dataclass(frozen=True)
class Numbers:
    """A numeric covariate. Its main term is its normal score, which no outlier can upset."""

    knots: np.ndarray
    scores: np.ndarray
    centre: float
    scale: float
    size: int  # the terms that it gives

    @classmethod
    def of(cls, sample: np.ndarray, low: float, high: float) -> Numbers:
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
class Levels:
    """A categorical covariate, given as codes. Rare levels share a term."""

    term: np.ndarray  # [code]; -1 for the commonest level
    size: int
    rare: np.ndarray  # [code]: whether it has subjects, but too few for a term of its own

    @classmethod
    def of(cls, subjects: np.ndarray) -> Levels:
        """From the number of subjects at each level."""
        order = np.argsort(-subjects, kind="stable")[: np.count_nonzero(subjects)]
        fewest = max(FEWEST_IN_LEVEL, subjects[order[MOST_LEVELS:]].max(initial=0) + 1)
        own = order[subjects[order] >= fewest]
        term = np.full(len(subjects), len(own) - 1)
        term[own] = np.arange(len(own)) - 1
        return cls(term, int(term[order].max()) + 1, (subjects > 0) & (subjects < fewest))

    def main(self, column: np.ndarray) -> list[np.ndarray]:
        return self._indicators(column) if self.size < _FEW_LEVELS else []

    def further(self, column: np.ndarray, main: list[np.ndarray]) -> list[np.ndarray]:
        return [] if main else self._indicators(column)

    def _indicators(self, column: np.ndarray) -> list[np.ndarray]:
        return list(self.term[column.astype(np.int64)] == np.arange(self.size)[:, None])


Coding = Numbers | Levels


@dataclass(frozen=True)
class Terms:
    """In order: main terms, numbers' further terms, products, and the levels of large factors."""

    codings: list[Coding]
    products: list[tuple[int, int]]  # of main terms
    widths: tuple[int, ...]  # for each time term, the leading terms that are multiplied by it

    @classmethod
    def of(
        cls, codings: list[Coding], sample: np.ndarray, group: np.ndarray, sizes: np.ndarray
    ) -> Terms:
        """`sample` is [covariate, subject], with `group`; `sizes` are the whole groups'."""
        if len(group) == sizes.sum():
            codings = _without_repeats(codings, sample)
        mains = [coding.main(column) for coding, column in zip(codings, sample, strict=True)]
        owner = [at for at, own in enumerate(mains) for _ in own]
        pairs = [(a, b) for a, b in combinations(range(len(owner)), 2) if owner[a] != owner[b]]
        # A small group limits what can be learnt of who is in it.
        n = min(int(sizes.sum()), 2 * len(sizes) * int(sizes.min()))
        room = n // _SUBJECTS_FOR_EACH_TERM

        def count(most: int) -> int:
            return sum(coding.size for coding in _limited(codings, most))

        n_products = max(min(len(pairs), _MOST_PRODUCTS, room - count(3)), 0)
        richest = min(round(2 + 0.7 * np.log2(max(n / 50, 1))), 10)
        most = max(
            size for size in range(richest + 1) if size <= 2 or count(size) + n_products <= room
        )
        if n_products < len(pairs):
            link = [_link(term, group) for own in mains for term in own]
            pairs = sorted(pairs, key=lambda pair: -link[pair[0]] * link[pair[1]])[:n_products]
        terms = cls(_limited(codings, most), pairs, ())
        width = terms.columns(sample[:, :0]).shape[0]
        steady = sum(each.size for each in codings if _is_large_factor(each))
        widths = [width, width - steady if width - steady <= room else len(owner)]
        widths += [len(owner)] * (4 if n >= 10_000 else 2 if n >= 1000 else 0)
        return replace(terms, widths=tuple(widths))

    @property
    def size(self) -> int:
        return self.widths[0]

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
        return np.array(terms, float).reshape(len(terms), covariates.shape[1])


def explained_share(coding: Coding, column: np.ndarray, group: np.ndarray) -> float:
    """How much of who is in which group one covariate's terms explain."""
    main = coding.main(column)
    members = np.eye(group.max() + 1)[group]
    return 1 - _unexplained(members, main + coding.further(column, main))


def _is_large_factor(coding: Coding) -> bool:
    return isinstance(coding, Levels) and coding.size >= _FEW_LEVELS


def _limited(codings: list[Coding], most: int) -> list[Coding]:
    return [
        replace(each, size=min(each.size, most)) if isinstance(each, Numbers) else each
        for each in codings
    ]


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
