"""The estimate's speed: beside lme4 and statsmodels' MixedLM, and on two 2 GB workers.

python -m benchmarks estimate_speed [peers] [store] [ratios] [--share 0.1] [--instructions avx2]

`peers` fits splines and a random slope, by lme4 too where R has it. `store` takes a million and ten
million subjects, and needs about 5 GB of disk. `ratios` times an odds ratio beside two GEEs, and on
the workers. `--share` takes that share of the subjects. Times in brackets are CPU time, summed over
the cores.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import xmed
from benchmarks.cohorts import randomised
from benchmarks.common.estimate_cohorts import by_reading
from benchmarks.common.measuring import show, show_machine, use_instructions
from benchmarks.speed.med_scale import in_own_process
from benchmarks.speed.score_speed import FIVE, on_workers, timed, write_subjects

LME4 = """
suppressMessages({library(lme4); library(splines)})
d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(lmer(y ~ ns(t, 8) + x + x:ns(t, 2) + (t | id), d))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
"""
GEEPACK = """
suppressMessages({library(geepack); library(splines)})
d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(geeglm(y ~ ns(t, 8) + x + x:ns(t, 2), binomial, d, id = id, corstr = "exch"))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
"""
MOST_FOR_MIXEDLM = 10_000  # subjects

estimate = partial(xmed.estimate, value="value", group="group")


def as_table(cohort: Any) -> pd.DataFrame:
    ids = np.repeat(np.arange(cohort.sizes["subject"]), cohort["rowsize"].values)
    in_x = 1 * (by_reading(cohort, "group") == "x")
    return pd.DataFrame({"id": ids, "t": cohort["time"], "y": cohort["value"], "x": in_x})


def in_r(package: str, program: str, table: pd.DataFrame) -> float | None:
    """Seconds for the fit alone, if R has the package."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "cohort.csv")
        script.write_text(program)
        table.to_csv(data, index=False)
        done = subprocess.run(["Rscript", script, data], capture_output=True, check=True, text=True)
    seconds, cpu = map(float, done.stdout.split())
    show(f"  {package}", f"{seconds:.3g} s", f"({cpu:.3g} s)")
    return seconds


def mixedlm(table: pd.DataFrame) -> float:
    model = smf.mixedlm("y ~ bs(t, 8) + x + x:t + x:I(t ** 2)", table, groups="id", re_formula="~t")
    with warnings.catch_warnings(action="ignore"):
        return timed("  MixedLM", model.fit)


def peers(share: float) -> None:
    for n in (int(share * size) for size in (1000, 10_000, 100_000)):
        cohort = randomised(0, n=n)
        own = timed(f"{n:,} subjects, irregular visits", partial(estimate, cohort), 4)
        for peer in [partial(in_r, "lme4", LME4), mixedlm][: 1 + (n <= MOST_FOR_MIXEDLM)]:
            if (seconds := peer(as_table(cohort))) is not None:
                target = "target: at least 10" * (n == 100_000)
                show("    times the estimate's", f"{seconds / own:.0f}", target)


def store(share: float) -> None:
    adjusted, times = partial(estimate, adjust=FIVE), []
    adjusted(randomised(0, n=6000), adjust=None)  # so that the workers find the loops compiled
    with tempfile.TemporaryDirectory() as folder:
        for n in (int(share * 1e6), int(share * 1e7)):
            in_own_process(write_subjects, path := Path(folder) / "cohort.zarr", n)
            calls = {f"{n:,} subjects, five covariates": adjusted}
            times += in_own_process(on_workers, path, calls)
    show("  times the smaller cohort's", f"{times[1] / times[0]:.1f}", "target: at most 13")


def ratios(share: float) -> None:
    cohort = randomised(0, n=(n := int(share * 100_000)))
    odds, table = partial(estimate, threshold="> 1", scale="odds"), as_table(cohort)
    linear = timed(f"{n:,} subjects, a difference", partial(estimate, cohort), 4)
    seconds = timed("  an odds ratio", partial(odds, cohort), 4)
    show("    times the difference's", f"{seconds / linear:.1f}", "target: at most 4")
    table["y"] = 1 * (table["y"] > 1)
    in_r("geepack", GEEPACK, table)
    kinds = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    timed("  statsmodels", smf.gee("y ~ bs(t, 8) + x + x:t + x:I(t**2)", "id", table, **kinds).fit)
    with tempfile.TemporaryDirectory() as folder:
        in_own_process(write_subjects, path := Path(folder) / "cohort.zarr", 10 * n)
        calls = {f"{10 * n:,} subjects, an odds ratio": odds}
        in_own_process(on_workers, path, calls | {"  five covariates": partial(odds, adjust=FIVE)})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, store, ratios)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--share", type=float, default=1)
    parser.add_argument("--instructions", choices=["native", "avx2"], default="native")
    options = parser.parse_args()
    use_instructions(options.instructions)
    show_machine()
    for chosen in options.parts:
        parts[chosen](options.share)
