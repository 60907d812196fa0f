"""The estimate where treatment was not assigned at the start: its coverage, and its warnings.

OPENBLAS_NUM_THREADS=1 python -m benchmarks estimate_observational [TABLE ...] [--runs 1000]

The tables are starts, populations, warnings and skew. All take about half an hour on two cores.
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

import xmed
from benchmarks.common import unassigned_cohorts as cohorts
from benchmarks.common.measuring import heading, row

Make = Callable[[Any], pd.DataFrame]


def runs(measure: Callable[..., Any], make: Make, **options: Any) -> np.ndarray:
    seeds = [[OPTIONS.seed, run] for run in range(OPTIONS.runs)]
    return np.array(
        list(POOL.map(partial(_run, measure, make, options), seeds, chunksize=10)), float
    )


def _run(measure: Callable[..., Any], make: Make, options: dict, seed: list[int]) -> Any:
    table = make(seed)
    covariates = [name for name in table if name not in ("id", "t", "z", "effect")]
    with warnings.catch_warnings(), dask.config.set(scheduler="sync"):
        warnings.simplefilter("ignore", xmed.XmedWarning)
        cohort = xmed.from_dataframe(
            table, subject="id", time="t", values="z", covariates=covariates
        )
        return measure(table, xmed.estimate(cohort, "z", **{"group": "g"} | options))


def holds(rows: Any, truth: Any) -> Any:
    return (rows["low"] <= truth) & (truth <= rows["high"])


def since_start(table: pd.DataFrame, result: xmed.EstimateResult) -> list[float]:
    """Whether the average holds; the last lead; lags 0 to 5, or NaN; and whether it warns."""
    rows, (start, stop) = result.table, result.domain
    treated = table[(table["g"] == 1) & table["t"].between(start, stop)]
    is_irregular = table["t"].nunique() > 8
    if is_irregular:
        treated = treated[treated["id"].isin(table.loc[table["g"] == 0, "id"])]
    average = treated.groupby("id" if is_irregular else "t")["effect"].mean().mean()
    since = rows[rows["summary"] == "since start"].set_index("time")
    lags = since.index.to_numpy()
    truth = ((lags + 1).clip(0, 3) / 6 if "ward" in table else 0.25 * (lags + 1)) * (lags >= 0)
    covered = holds(since, truth) * 1.0
    lead = covered[lags < 0].iloc[-1]
    return [holds(rows.iloc[0], average), lead, *covered.reindex(range(6)), bool(result.warnings)]


def starts() -> None:
    heading("Cohort", "Average", "Just before", *(f"{lag} since" for lag in range(6)), "Warns")
    wards = {"cluster": "ward"}
    studies: dict[str, tuple[Make, dict]] = {
        "staggered": (cohorts.staggered, {}),
        "staggered, 60": (partial(cohorts.staggered, n=60), {}),
        "staggered, irregular visits": (partial(cohorts.staggered, irregular=True), {}),
        "the same, 2000": (partial(cohorts.staggered, n=2000, irregular=True), {}),
        "stepped wedge": (cohorts.stepped_wedge, wards),
        "stepped wedge, new patients": (partial(cohorts.stepped_wedge, new=True), wards),
        "stepped wedge, 12 wards": (partial(cohorts.stepped_wedge, wards=12), wards),
    }
    for name, (make, options) in studies.items():
        shares = pd.DataFrame(runs(since_start, make, **options)).mean()
        row(name, *("" if np.isnan(each) else each for each in shares))


def of_population(illness: float, _: pd.DataFrame, result: xmed.EstimateResult) -> list[bool]:
    means, effect = result.means.iloc[-2:], 0.5 + 0.5 * illness
    rows = result.table.iloc[[0, -1]]
    return [
        *holds(rows, effect),
        *holds(means, illness + effect * means["group"]),
        bool(result.warnings),
    ]


def populations() -> None:
    heading(
        "Visits", "Population", "Average", "Last time", "Untreated mean", "Treated mean", "Warns"
    )
    for visits in ("scheduled", "irregular"):
        make = partial(cohorts.modified_effect, irregular=visits == "irregular")
        for population in ("overlap", "all", "exposed"):
            measure = partial(of_population, cohorts.illness_in(population))
            row(
                visits,
                population,
                *runs(measure, make, adjust="x", population=population).mean(axis=0),
            )


def warned(words: str, truth: float, _: pd.DataFrame, result: xmed.EstimateResult) -> list[bool]:
    return [holds(result.table.iloc[0], truth), any(words in each for each in result.warnings)]


def warnings_table() -> None:
    heading("Cohort", "The average covers", "Warns of the cause")
    log, amount = {"scale": "log"}, {"group": None, "exposure": "g"}
    studies: dict[str, tuple[Make, dict, float, str]] = {
        "started after a high reading": (cohorts.started_after_high, {}, 0, "already moved"),
        "on treatment, with dropout": (cohorts.on_treatment_dropout, {}, 0, "Dropout"),
        "unlike arms, with dropout": (cohorts.unlike_arms, {"adjust": "baseline"}, 0, ""),
        "the same, irregular visits": (
            partial(cohorts.unlike_arms, jitter=0.5),
            {"adjust": "baseline"},
            0,
            "",
        ),
        "on and off, a growing effect": (cohorts.on_and_off, {}, np.nan, "how long ago"),
        "on and off, a steady one": (
            partial(cohorts.on_and_off, growth=0),
            {},
            0.5,
            "how long ago",
        ),
        "set to a limit": (cohorts.limited, log, 0.4, "limit of detection"),
        "dropped at a limit": (
            partial(cohorts.limited, share=None),
            log,
            0.4,
            "limit of detection",
        ),
        "visit windows, a quick onset": (cohorts.jittered_onset, {}, np.nan, "narrow windows"),
        "a dose, in a line": (partial(cohorts.dosed, shape="line"), amount, 0.1, "straight line"),
        "a dose, in a U": (partial(cohorts.dosed, shape="U"), amount, np.nan, "straight line"),
        "a dose, to a plateau": (
            partial(cohorts.dosed, shape="plateau"),
            amount,
            np.nan,
            "straight line",
        ),
        "confounded by a product": (
            cohorts.confounded_by_product,
            {"adjust": ["age", "sex"]},
            0,
            "",
        ),
    }
    for name, (make, options, truth, words) in studies.items():
        covers, warns = runs(partial(warned, words, truth), make, **options).mean(axis=0)
        row(name, "" if np.isnan(truth) else covers, warns)


def screened(seed: list[int], kind: str, n_small: int) -> pd.DataFrame:
    table = cohorts.null_panel(seed, kind, n_small, 1000)
    outcomes = [name for name in table if name.startswith("z")]
    with warnings.catch_warnings(), dask.config.set(scheduler="sync"):
        warnings.simplefilter("ignore", xmed.XmedWarning)
        cohort = xmed.from_dataframe(table, subject="id", time="t", values=outcomes, covariates="g")
        return xmed.screen(cohort, group="g", method="estimate")[["pvalue", "caution"]].to_pandas()


def skew() -> None:
    """Each cell has ten outcomes for each run."""
    heading("Values", "Groups", "Cautioned", "p < 0.05", "p < 0.001", "The same, uncautioned")
    seeds = [[OPTIONS.seed, run] for run in range(max(OPTIONS.runs // 100, 1))]
    for kind in ("normal", "heavy tails", "lognormal", "counts", "sparse counts", "binary"):
        for n in (15, 50):
            found = pd.concat(POOL.map(partial(screened, kind=kind, n_small=n), seeds))
            plain, pvalues = found["caution"] == "", found["pvalue"]
            tails = (f"{(each < 0.001).mean():.4f}" for each in (pvalues, pvalues[plain]))
            row(kind, f"{n}, {100 - n}", 1 - plain.mean(), (pvalues < 0.05).mean(), *tails)


if __name__ == "__main__":
    TABLES = {
        "starts": starts,
        "populations": populations,
        "warnings": warnings_table,
        "skew": skew,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, metavar="TABLE")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    OPTIONS = parser.parse_args()
    with ProcessPoolExecutor() as POOL:
        for table in OPTIONS.tables:
            TABLES[table]()
