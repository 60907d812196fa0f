"""How often the estimate's intervals hold the truth, beside statsmodels' MixedLM and GEE.

OPENBLAS_NUM_THREADS=1 python -m benchmarks estimate_coverage [TABLE ...] [--share 0.1]

The tables are usual, large, hard, power and peers.
"""

import argparse
import inspect
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

import xmed
from benchmarks.cohorts import POWER
from benchmarks.common.estimate_cohorts import HARD, LARGE, USUAL, KnownStudy, Maker, by_reading
from benchmarks.common.measuring import heading, row
from xmed._core.errors import NotTestableError
from xmed._estimate.result import EstimateFindings
from xmed._estimate.run import run_estimate
from xmed._estimate.settings import EstimateSettings
from xmed._study.options import ESTIMATE
from xmed._study.question import Call

LARGE_FROM = 3000  # subjects, from which a cohort gets a fifth of the runs
SUMMARIES = ["average", "slope", "at"]
PEERS_ON = ["plain", "steady against erratic", "confounded", "dropout, 200"]


def studies(name: str, make: Maker, effect: float, count: int) -> Iterator[KnownStudy]:
    size = name.split()[-1]
    count //= 5 if size.isdigit() and int(size) >= LARGE_FROM else 1
    for run in range(max(round(count * OPTIONS.share), 1)):
        seed = [OPTIONS.seed, zlib.crc32(name.encode()), int(effect), run]
        yield make(np.random.default_rng(seed), effect)


def estimated(cohort: Any, **options: Any) -> EstimateFindings:
    """`xmed.estimate` short of its Dataset."""
    arguments = inspect.signature(xmed.estimate).bind(cohort, "value", **options)
    arguments.apply_defaults()
    call = Call.of(ESTIMATE, arguments.arguments)
    return run_estimate(cohort, call.question, EstimateSettings.of(call), False).findings


def truths(study: KnownStudy, found: EstimateFindings) -> dict[str, float]:
    """The true difference's average and slope, with the times and weights of the method."""
    time, rowsize = study.cohort["time"].values, study.cohort["rowsize"].values
    used = (time >= found.model.span[0]) & (time <= found.model.span[1])
    owner = np.repeat(np.arange(len(rowsize)), rowsize)
    if found.model.imputed:  # only those who started, after they did
        exposed, (start, stop) = study.cohort["exposed"].values == 1, found.model.compared
        used &= exposed & np.isin(owner, owner[~exposed]) & (time >= start) & (time <= stop)
    time, owner = time[used], owner[used]
    weights = 1 / np.bincount(owner)[owner]
    compared = (time >= found.model.compared[0]) & (time <= found.model.compared[1])
    time, weights = time[compared], weights[compared]
    if found.model.visits == "scheduled":
        time = np.unique(time)
        weights = np.ones(len(time))
    difference = study.difference(time)
    return {
        "average": np.average(difference, weights=weights),
        "slope": np.polyfit(time, difference, 1, w=np.sqrt(weights))[0] if np.ptp(time) else 0,
        "at": study.difference(np.array(study.options["at"])),
    }


def coverage(name: str, make: Maker, effect: float, count: int) -> pd.DataFrame:
    """A row for each run. What it did not estimate, as a time past follow-up, is missing."""
    runs = []
    for study in studies(name, make, effect, count):
        try:
            found = estimated(study.cohort, **study.options)
        except NotTestableError:
            try:
                found = estimated(study.cohort, **study.options | {"at": None})
            except NotTestableError:
                runs.append({})
                continue
        truth = truths(study, found)
        held = {
            row.summary: row.low <= truth[row.summary] <= row.high
            for row in found.rows
            if row.summary in truth
            and row.contrast == 0
            and (row.summary != "at" or row.time == study.options["at"])
        }
        cautions = [each.kind for each in found.cautions if each.kind != "common follow-up"]
        runs.append(
            held | {"joint": found.joint and found.joint.pvalue <= 0.05, "cautions": cautions}
        )
    return pd.DataFrame(runs, columns=[*SUMMARIES, "joint", "cautions"])


def coverage_table(makers: dict[str, Maker], count: int) -> None:
    """Each cell is without a true effect, and then with one."""
    heading("Cohort", "Runs", "Average", "Slope", "A time", "Joint test rejects")
    for name, make in makers.items():
        if any(text in name for text in OPTIONS.only):
            null, real = (
                coverage(name, make, effect, count).drop(columns="cautions").astype(float)
                for effect in (0, 1)
            )
            cells = [f"{null[kind].mean():.3f}, {real[kind].mean():.3f}" for kind in SUMMARIES]
            if (given := pd.concat([null, real])["at"].notna().mean()) < 1:
                cells[-1] += f" (given in {given:.0%})"
            row(name, f"{len(null):,}", *cells, null["joint"].mean())


def hard() -> None:
    """With a true effect."""
    heading("Cohort", "Runs", "Average", "Slope", "A time", "Warns", "Most often of")
    for name, make in HARD.items():
        if any(text in name for text in OPTIONS.only):
            runs = coverage(name, make, 1, 1000)
            kinds = runs["cautions"].explode().dropna()
            warns = f"{runs['cautions'].str.len().gt(0).mean():.2f}", "".join(kinds.mode()[:1])
            row(name, f"{len(runs):,}", *runs[SUMMARIES].astype(float).mean(), *warns)


def power() -> None:
    heading("Cohort", "Runs", "Summary", "Rejects at 0.05", "Mean estimate", "Truth")

    def of_cohort(name: str, rng: Any, effect: float, **options: Any) -> KnownStudy:
        options |= {"group": "group", "reference": "y"}
        return KnownStudy(POWER[name](rng), options, np.zeros_like)

    for name, make, summary, truth in (
        ("shift", partial(of_cohort, "shift"), "average", 0.35),
        ("ehr shift, log scale", partial(of_cohort, "ehr shift", scale="log"), "average", 0.35),
        ("dropout, 200", USUAL["dropout, 200"], "at", 0.45),
    ):
        runs = studies(name, make, 1, 3000 if summary == "at" else 1000)
        found = (estimated(each.cohort, **each.options) for each in runs)
        rows = [next(row for row in each.rows if row.summary == summary) for each in found]
        means = np.mean([(each.pvalue <= 0.05, each.estimate) for each in rows], axis=0)
        row(name, f"{len(rows):,}", "last visit" if summary == "at" else summary, *means, truth)


def peer_intervals(study: KnownStudy) -> dict[str, np.ndarray]:
    """For the difference at the study's time, from the models that are usually fitted."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    cohort, at = study.cohort, study.options["at"]
    table = pd.DataFrame({"t": cohort["time"].values - at, "y": cohort["value"].values})
    table["id"] = np.repeat(np.arange(cohort.sizes["subject"]), cohort["rowsize"].values)
    table["x"] = 1.0 * (by_reading(cohort, "group") == "x")
    if study.options["adjust"] == "baseline":
        table["baseline"] = table.groupby("id")["y"].transform("first")
        table, formula = table[table["t"] > -at], "y ~ C(t, Treatment(0)) * (x + baseline)"
    else:
        names = study.options["adjust"] or []
        table = table.assign(**{name: by_reading(cohort, name) for name in names})
        formula = " + ".join(["y ~ bs(t, 6) + x + x:t + x:I(t ** 2)", *names])
    with warnings.catch_warnings(action="ignore"):
        exchangeable = sm.cov_struct.Exchangeable()
        fits = {
            "MixedLM": smf.mixedlm(formula, table, groups="id", re_formula="~t").fit(),
            "GEE": smf.gee(formula, "id", table, cov_struct=exchangeable).fit(),
        }
        return {name: fit.conf_int().loc["x"].to_numpy() for name, fit in fits.items()}


def peers() -> None:
    """Each cell is the coverage of the difference at a time, and the intervals' median width."""
    heading("Cohort", "Runs", "xmed", "MixedLM, random slope", "GEE, exchangeable")
    for name in PEERS_ON:
        if any(text in name for text in OPTIONS.only):
            ends = []
            for study in studies(name, USUAL[name], 1, 100):
                own = estimated(study.cohort, **study.options).rows[-1]
                truth = study.difference(np.array(study.options["at"]))
                ends.append(
                    np.array([(own.low, own.high), *peer_intervals(study).values()]) - truth
                )
            low, high = np.transpose(ends)
            held, widths = ((low <= 0) & (high >= 0)).mean(axis=1), np.nanmedian(high - low, axis=1)
            row(name, len(ends), *(f"{a:.3f} ({b:.2f})" for a, b in zip(held, widths, strict=True)))


TABLES = {
    "usual": partial(coverage_table, USUAL, 1000),
    "large": partial(coverage_table, LARGE, 1000),
    "hard": hard,
    "power": power,
    "peers": peers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, metavar="TABLE")
    parser.add_argument("--share", type=float, default=1, help="of the usual number of runs")
    parser.add_argument("--only", nargs="+", default=[""], help="cohorts with this in their names")
    parser.add_argument("--seed", type=int, default=0)
    OPTIONS = parser.parse_args()
    dask.config.set(scheduler="sync")
    for chosen in OPTIONS.tables:
        TABLES[chosen]()
