"""Whether the score test's intervals and claims are true on cohorts made to upset them.

python -m benchmarks score_claims [TABLE ...] [--share 0.1] [--only WORDS]

The tables are coverage, sizes and claims. All of them take a few minutes on one core.
"""

import argparse
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.special import ndtr

from benchmarks.common.hard_cohorts import late_visits, lognormal, practices, rounded, shifted
from benchmarks.validity.score_sizes import heading, holds, row
from xmed._core.choices import PARTS
from xmed._score.run import Comparison, run_score_test
from xmed._study.question import Question

Cohorts = dict[str, Callable[[Any], xr.Dataset]]

steep = partial(shifted, n=100, shift=0.8)
COVERAGE: Cohorts = {
    "100 subjects, a trend of 3 SDs a year": partial(steep, slope=3),
    "the same, 1.3 SDs a year": partial(steep, slope=1.3),
    "the same, 0.5 SDs a year": partial(steep, slope=0.5),
    "the same, 3 SDs a year, lognormal": partial(steep, slope=3, recorded=lognormal),
    "the same, 3 SDs a year, rounded": partial(steep, slope=3, recorded=rounded),
    "one subject has 1,000 readings": partial(shifted, shift=0.5, monitored=1000),
}
SIZES: Cohorts = {
    "late visits, 20,000": late_visits,
    "late visits, lognormal, 20,000": partial(late_visits, recorded=lognormal),
    "late visits, rounded, 20,000": partial(late_visits, recorded=rounded),
    "2,000 practices, 50,000": practices,
    "500 practices and age, 10,000": partial(practices, n=10_000, count=500, by_age=1),
}
by_one = partial(shifted, shift=1)
CLAIMS: Cohorts = {
    "a shift of 0.5, one subject has 1,000 readings": COVERAGE["one subject has 1,000 readings"],
    "a shift of 1, a fifth of 1,000": partial(by_one, n=1000, share=0.2),
    "a shift of 1, lognormal, a tenth of 1,000": partial(
        by_one, n=1000, share=0.1, recorded=lognormal
    ),
    "a shift of 1, a tenth of 20,000": partial(by_one, n=20_000, share=0.1),
    "a shift of 1, lognormal, half of 20,000": partial(by_one, n=20_000, recorded=lognormal),
    "a shift of 1, skewed noise, a fifth of 5,000": partial(
        by_one, n=5000, share=0.2, noise=np.exp
    ),
    "a shift of 0.8, rounded, a fifth of 5,000": partial(
        shifted, n=5000, shift=0.8, share=0.2, recorded=rounded
    ),
    "1.4 times the spread, 400": partial(shifted, n=400, spread=1.4),
    "the same and a shift of 1, lognormal, 400": partial(
        by_one, n=400, spread=1.4, recorded=lognormal
    ),
    "a gap that grows from 0.8 to 1.2, 2,000": partial(by_one, n=2000, growth=0.4),
    "a gap that grows from 0 to 2, 2,000": partial(by_one, n=2000, growth=2),
}


def runs(cohorts: Cohorts) -> Iterator[tuple[str, list[Comparison]]]:
    """1,000 of each cohort, or 200 if it has over 1,000 subjects."""
    for name, make in cohorts.items():
        if OPTIONS.only not in name:
            continue
        count, found = 1000 if make(0).sizes["subject"] <= 1000 else 200, []
        for run in range(max(round(count * OPTIONS.share), 1)):
            cohort = make([zlib.crc32(name.encode()), run])
            adjust = [each for each in ("practice", "age") if each in name] or None
            question = Question(["value"], "group", adjust=adjust or ())
            found.append(run_score_test(cohort, question, describe=False).overall)
        yield name, found


def coverage() -> None:
    heading("Cohort", "Runs", "P(X > Y) - 1/2", "Mean effect", "Interval holds it")
    for name, found in runs(COVERAGE):
        truth = ndtr(COVERAGE[name].keywords["shift"] / np.sqrt(2)) - 0.5
        means = np.mean([(each.effects[0, 0], holds(each, truth)[0]) for each in found], axis=0)
        row(name, f"{len(found):,}", truth, *means)


def sizes() -> None:
    heading("Cohort", "Runs", "Rejects at 0.05", "Interval holds 0")
    for name, found in runs(SIZES):
        cells = [(each.pvalues.overall <= np.log(0.05), holds(each, 0)[0]) for each in found]
        row(name, f"{len(found):,}", *np.mean(cells, axis=0))


def claims() -> None:
    heading("Cohort", "Runs", "Claims level", "Course", "Shape", "Course or shape")
    for name, found in runs(CLAIMS):
        claimed = np.array([np.isin(PARTS, each.differs_in) for each in found])
        row(name, f"{len(found):,}", *claimed.mean(axis=0), claimed[:, 1:].any(axis=1).mean())


if __name__ == "__main__":
    TABLES = {table.__name__: table for table in (coverage, sizes, claims)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, metavar="TABLE")
    parser.add_argument("--share", type=float, default=1, help="of the usual number of runs")
    parser.add_argument("--only", default="", help="the cohorts whose names have these words")
    OPTIONS = parser.parse_args()
    dask.config.set(scheduler="sync")
    for chosen in OPTIONS.tables:
        TABLES[chosen]()
