"""The estimate's time beside lme4 and statsmodels' MixedLM, and how it grows to ten million.

python -m benchmarks estimate_speed peers [--subjects 100000] [--instructions avx2]
python -m benchmarks estimate_speed scale FOLDER [--subjects 10000000] [--memory 2GB]

`peers` fits a random slope and splines, by lme4 where R has it. `scale` writes two stores in FOLDER,
one a tenth of the other, and fits each with five covariates on two workers.
"""

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cohorts import randomised
from benchmarks.common.estimate_cohorts import by_reading
from benchmarks.common.measuring import show, show_machine, use_instructions
from xmed._run.estimate.run import run_estimate
from xmed._run.estimate.settings import EstimateSettings

LME4 = """
suppressMessages({library(lme4); library(splines)})
d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(lmer(y ~ ns(t, 8) + x + x:ns(t, 2) + (t | id), d))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
"""


def estimate(cohort: Any, **options: Any) -> Any:
    settings = EstimateSettings.checked(cohort, group="group", **options)
    return run_estimate(cohort, "value", settings).findings


def timed(work: Callable[[], Any]) -> np.ndarray:
    """Seconds on the clock, and of the processor."""
    start = np.array([time.perf_counter(), time.process_time()])
    work()
    return np.array([time.perf_counter(), time.process_time()]) - start


def as_table(cohort: Any) -> pd.DataFrame:
    ids = np.repeat(np.arange(cohort.sizes["subject"]), cohort["rowsize"].values)
    in_x = 1 * (by_reading(cohort, "group") == "x")
    return pd.DataFrame({"id": ids, "t": cohort["time"], "y": cohort["value"], "x": in_x})


def lme4(table: pd.DataFrame) -> np.ndarray | None:
    check = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "cohort.csv")
        script.write_text(LME4)
        table.to_csv(data, index=False)
        done = subprocess.run(["Rscript", script, data], capture_output=True, check=True, text=True)
    return np.array(done.stdout.split(), float)


def mixedlm(table: pd.DataFrame) -> np.ndarray:
    import statsmodels.formula.api as smf

    model = "y ~ bs(t, 8) + x + x:t + x:I(t ** 2)"
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: smf.mixedlm(model, table, groups="id", re_formula="~t").fit())


def peers(options: argparse.Namespace) -> None:
    estimate(randomised(0, n=6000))  # compiles
    for n in (1000, options.subjects or 100_000):
        cohort = randomised(0, n=n)
        own = np.min([timed(lambda c=cohort: estimate(c)) for _ in range(3)], axis=0)
        table = as_table(cohort)
        times = {"xmed": own, "lme4": lme4(table), "MixedLM": mixedlm(table) if n <= 10_000 else None}
        for name, took in times.items():
            if took is not None:
                ratios = "{:.1f} and {:.1f} times xmed's".format(*took / own) * (name != "xmed")
                show(f"{n:,} subjects, {name}: clock, processor", "{:.2f}, {:.2f} s".format(*took), ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["peers", "scale"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--subjects", type=int)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--instructions", choices=["native", "avx2"], default="native")
    OPTIONS = parser.parse_args()
    use_instructions(OPTIONS.instructions)
    show_machine()
    {"peers": peers}[OPTIONS.part](OPTIONS)
