"""How often the score test rejects a true null, and how often its intervals hold the truth.

OPENBLAS_NUM_THREADS=1 python -m benchmarks score_sizes [TABLE ...] [--share 0.1] [--seed 0]

The tables are sizes, harder, tail and coverage. All of them take about fifteen minutes on one core.
"""

import argparse
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
from scipy.special import ndtr

from benchmarks.cohorts import NULL
from benchmarks.common.measuring import heading, row
from benchmarks.common.score_cohorts import HARDER, Study, designed
from xmed._score.run import Comparison, run_score_test
from xmed._study.question import Question

LARGEST = "confounded, interaction, 10000"
FEWER_RUNS = {"10000": 1000, "20000": 300, "100000": 200}
SHIFTED = {  # the cohort, its shift, and the variance of one reading at one time
    "plain, shifted by 0.35": (NULL["plain"], 0.35, 1),
    "plain, shifted by 0.8": (NULL["plain"], 0.8, 1),
    "40 subjects, shifted by 0.35": (NULL["40 subjects"], 0.35, 1),
    "2% in one group, shifted by 0.35": (NULL["2% in one group"], 0.35, 1),
    "few visits, shifted by 0.35": (NULL["few visits"], 0.35, 1),
    "trend, early visits, shifted by 0.35": (NULL["trend, early visits"], 0.35, 1),
    "40 wards, shifted by 0.35": (NULL["40 wards"], 0.35, 1.25),
    "plain, shifted by 0.35, 20000": (partial(NULL["plain"], n=20_000), 0.35, 1),
}


def runs(
    name: str, make: Callable[[Any], Study], count: int, curves: bool = False
) -> Iterator[tuple[float, Comparison]]:
    """Each run's p-value and first pair. This is `xmed.score_test` short of its Dataset."""
    count = min(count, FEWER_RUNS.get(name.split()[-1], count))
    for run in range(max(round(count * OPTIONS.share), 1)):
        cohort, design = make([OPTIONS.seed, zlib.crc32(name.encode()), run])
        question = Question.of("value", {"group": "group", **design})
        answer = run_score_test(cohort, question, describe=curves)
        yield np.exp(answer.overall.pvalues.overall), answer.pairs[0, 1]


def holds(pair: Comparison, truth: float) -> tuple[bool, bool]:
    """Whether the interval holds the truth, and whether the band does."""
    assert pair.effects is not None
    misses = (pair.effects[2] > truth) | (pair.effects[3] < truth)
    return not misses[0], not misses[1:].any()


def size_table(studies: dict[str, Callable[[Any], Study]], count: int) -> None:
    heading("Cohort", "Runs", "Rejects at 0.05", "Interval holds 0")
    for name, make in studies.items():
        found = [(p <= 0.05, holds(pair, 0)[0]) for p, pair in runs(name, make, count)]
        row(name, f"{len(found):,}", *np.mean(found, axis=0))


def sizes() -> None:
    studies = {name: partial(designed, make) for name, make in NULL.items()}
    studies[f"{LARGEST}0"] = partial(designed, NULL[LARGEST], n=100_000)
    size_table(studies, 2000)


def harder() -> None:
    size_table(HARDER, 1000)


def tail() -> None:
    heading("Cohort", "Runs", "Under 0.05", "Under 0.01", "Under 0.001")
    for name in ("plain", "few visits", "2% in one group"):
        found = np.array([p for p, _ in runs(name, partial(designed, NULL[name]), 20_000)])
        row(name, f"{len(found):,}", *(f"{np.mean(found < at):.4f}" for at in (0.05, 0.01, 0.001)))


def coverage() -> None:
    heading("Cohort", "Runs", "P(X > Y) - 1/2", "Interval holds it", "Band holds it")
    for name, (make, shift, variance) in SHIFTED.items():
        truth = ndtr(shift / np.sqrt(2 * variance)) - 0.5
        study = partial(designed, make, shift=shift)
        found = [holds(pair, truth) for _, pair in runs(name, study, 1000, curves=True)]
        row(name, f"{len(found):,}", truth, *np.mean(found, axis=0))


if __name__ == "__main__":
    TABLES = {table.__name__: table for table in (sizes, harder, tail, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, metavar="TABLE")
    parser.add_argument("--share", type=float, default=1, help="of the usual number of runs")
    parser.add_argument("--seed", type=int, default=0)
    OPTIONS = parser.parse_args()
    dask.config.set(scheduler="sync")
    for chosen in OPTIONS.tables:
        TABLES[chosen]()
