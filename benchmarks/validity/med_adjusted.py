"""Size, power and coverage of the paper's test with covariates, weights and clusters.

OPENBLAS_NUM_THREADS=1 python -m benchmarks med_adjusted [TABLE ...] [--hdl FILE] [--share 0.1]

The tables are sizes, harder, tail, power, quantiles, times and weighted. `--hdl` is a CSV of the
NAFLD cohort's HDL readings, with the columns id, days, hdl, male and diabetes. `--only` keeps the
cohorts whose names contain its text. All take about two hours on two cores.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import dask
import numpy as np
from scipy.special import ndtri

import xmed
from benchmarks.cohorts import NULL, POWER, bump, observational, randomised
from benchmarks.common import unrandomised_cohorts as unrandomised
from benchmarks.common.measuring import heading, row
from benchmarks.common.score_cohorts import HARDER, Study, designed
from benchmarks.common.unrandomised_cohorts import RESHAPED, by_age_and_sex, reshaped, survey

Make = Callable[[Any], Study]
NULLS = "asymptotic", "bootstrap"
LEVELS = np.array([0.1, 0.5, 0.9])
BENT = "bent confounding, early visits, 20000"


def runs(name: str, make: Make, measure: Callable[..., Any], count: int = 1000) -> np.ndarray:
    """[run, what was measured]. Cohorts of ten thousand subjects and more get 200 runs."""
    count = 200 if name.endswith("0000") else count
    key = zlib.crc32(name.encode())
    seeds = [[OPTIONS.seed, key, run] for run in range(max(round(count * OPTIONS.share), 1))]
    return np.array(list(POOL.map(partial(_run, make, measure), seeds, chunksize=10)), float)


def _run(make: Make, measure: Callable[..., Any], seed: list[int]) -> Any:
    with warnings.catch_warnings(), dask.config.set(scheduler="sync"):
        warnings.simplefilter("ignore", xmed.XmedWarning)
        return measure(*make(seed), seed[-1])


def chosen(studies: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(name, each) for name, each in studies.items() if OPTIONS.only in name]


def tested(cohort: Any, design: dict, seed: int, method: str = "asymptotic") -> xmed.Result:
    drawn = {} if method == "asymptotic" else {"n_resamples": 399, "rng": seed}
    return xmed.med_test(cohort, "value", "group", method=method, **design, **drawn)


def asymptotic_pvalue(cohort: Any, design: dict, _: int) -> float:
    """A screen gives the test's p-value, and spares the work of describing it."""
    return xmed.screen(cohort, "value", "group", method="asymptotic", **design)["pvalue"].item()


def rejections(*study: Any) -> list[bool]:
    """By each null; then whether the asymptotic test names some times, and whether it warns."""
    first, second = (tested(*study, method) for method in NULLS)
    return [
        first.pvalue <= 0.05,
        second.pvalue <= 0.05,
        *map(any, [first.intervals, first.warnings]),
    ]


def by_indication(effect: float) -> dict[str, Make]:
    if not OPTIONS.hdl:
        return {}
    make = partial(unrandomised.by_indication, path=OPTIONS.hdl, effect=effect)
    return {f"HDL by indication, {effect:g} mg/dL": make}


def size_table(studies: dict[str, Make]) -> None:
    heading("Cohort", "Runs", "Asymptotic", "Bootstrap", "Some time differs", "Warns")
    for name, make in chosen(studies):
        found = runs(name, make, rejections)
        row(name, f"{len(found):,}", *found.mean(axis=0))


def sizes() -> None:
    studies: dict[str, Make] = {name: partial(designed, make) for name, make in NULL.items()}
    for kind in ("normal", "unequal", "skewed", "binary"):
        studies[f"age and sex, {kind}"] = partial(by_age_and_sex, kind=kind)
    studies |= {BENT: HARDER[BENT], "survey": survey, "20 cages": unrandomised.cages}
    studies["apart before the start"] = unrandomised.apart_before_the_start
    size_table(studies | by_indication(0))


def whom(make: Make, population: str, seed: Any) -> Study:
    cohort, design = make(seed)
    return cohort, design | {"population": population}


def harder() -> None:
    studies = {name: make for name, make in HARDER.items() if name != BENT}
    for population in ("all", "exposed"):
        studies[f"age and sex, for {population}"] = partial(whom, by_age_and_sex, population)
    size_table(studies | {"10 cages": partial(unrandomised.cages, count=10)})


def tail() -> None:
    heading("Cohort", "Runs", "Under 0.05", "Under 0.01", "Under 0.001")
    studies = {name: partial(designed, NULL[name]) for name in ("plain", "confounded")}
    for name, make in chosen(studies | {"survey": survey}):
        found = runs(name, make, asymptotic_pvalue, 20_000)
        row(name, f"{len(found):,}", *(f"{np.mean(found < at):.4f}" for at in (0.05, 0.01, 0.001)))


def findings(cohort: Any, design: dict, seed: int) -> list[bool]:
    results = [tested(cohort, design, seed, method) for method in NULLS]
    results.append(xmed.score_test(cohort, "value", "group", **design))
    return [each.pvalue <= 0.05 for each in results]


def power() -> None:
    heading("Cohort", "Runs", "Asymptotic", "Bootstrap", "Score test")
    studies: dict[str, Make] = {"confounded, shift": partial(designed, POWER["confounded, shift"])}
    for kind in ("bimodal", "tail"):
        studies[f"age and sex, {kind}"] = partial(by_age_and_sex, kind=kind)
    for name, make in chosen(studies | by_indication(3)):
        found = runs(name, make, findings)
        row(name, f"{len(found):,}", *found.mean(axis=0))


def quantile_table(*study: Any) -> np.ndarray:
    """[estimate, low or high; level], of group x less group y."""
    cohort, design, seed = study
    table = tested(cohort, design | {"reference": "y"}, seed).quantile_differences
    return table.set_index("quantile").loc[LEVELS, ["estimate", "low", "high"]].to_numpy().T


def quantiles() -> None:
    heading("Cohort", "Runs", "10th centile", "Median", "90th centile", "Largest bias, in errors")
    studies: dict[str, tuple[Make, Any]] = {}
    for kind, (x, y) in RESHAPED.items():
        truth = x(ndtri(LEVELS)) - y(ndtri(LEVELS))
        studies |= {f"{kind}, {n}": (partial(reshaped, kind=kind, n=n), truth) for n in (200, 1000)}
    studies["wider, 20000"] = partial(reshaped, kind="wider", n=20_000), studies["wider, 200"][1]
    for name, shift in (("confounded, shift", 0.3), ("trend, early visits, shift", 0.35)):
        studies[name] = partial(designed, POWER[name]), shift
    studies["40 wards, shift"] = partial(designed, observational, n=600, wards=40, shift=0.3), 0.3
    studies["age and sex, skewed"] = partial(by_age_and_sex, kind="skewed"), 0
    studies["survey, shift"] = partial(survey, shift=0.3), 0.3
    studies[BENT] = HARDER[BENT], 0
    studies |= {name: (make, 3) for name, make in by_indication(3).items()}
    for name, (make, truth) in chosen(studies):
        found = runs(name, make, quantile_table)
        estimate, low, high = found.swapaxes(0, 1)
        bias = np.abs(estimate.mean(axis=0) - truth) / estimate.std(axis=0).clip(min=1e-9)
        holds = ((low <= truth) & (truth <= high)).mean(axis=0)
        row(name, f"{len(found):,}", *holds, f"{bias.max():.2f}")


def times_named(*study: Any) -> list[bool]:
    """For each null, whether the peak is named, and whether a time out of its reach is."""
    found = []
    for result in (tested(*study, method) for method in NULLS):
        reach = 0.2 + result.bandwidth[0]
        found.append(any(start <= 0.6 <= stop for start, stop in result.intervals))
        found.append(any(np.abs(np.subtract(each, 0.6)).max() > reach for each in result.intervals))
    return found


def times() -> None:
    heading("Cohort", "Runs", "Asymptotic: peak", "far off", "Bootstrap: peak", "far off")
    for n in (200, 1000):
        name = f"brief, {n}"
        found = runs(name, partial(designed, randomised, n=n, added=bump), times_named)
        row(name, f"{len(found):,}", *found.mean(axis=0))


def other_methods(cohort: Any, design: dict, _: int) -> list[bool]:
    calls = (xmed.score_test, xmed.estimate)
    return [
        f(cohort, "value", "group", **own).pvalue <= 0.05 for own in (design, {}) for f in calls
    ]


def weighted() -> None:
    heading("Cohort", "Runs", "Score test", "Estimate", "Unweighted: score test", "Estimate")
    for name, n in (("survey", 1200), ("survey, 120 invited", 120)):
        found = runs(name, partial(survey, n=n), other_methods)
        row(name, f"{len(found):,}", *found.mean(axis=0))


if __name__ == "__main__":
    TABLES = {f.__name__: f for f in (sizes, harder, tail, power, quantiles, times, weighted)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, metavar="TABLE")
    parser.add_argument("--hdl")
    parser.add_argument("--only", default="")
    parser.add_argument("--share", type=float, default=1, help="of the usual number of runs")
    parser.add_argument("--seed", type=int, default=0)
    OPTIONS = parser.parse_args()
    with ProcessPoolExecutor() as POOL:
        for table in OPTIONS.tables:
            TABLES[table]()
