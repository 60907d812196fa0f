"""Public studies by one `xmed estimate` command each, beside their standard analyses.

python -m benchmarks estimate_studies STUDIES_FOLDER [CROSSOVER_ADAM_FOLDER]

The folder has the studies as long tables: armd.csv, dia.csv and so on. The standard analyses were
fitted in R, with nlme's gls, lme4's lmer, geepack's geeglm or lm. The gap is in their standard
errors. The crossover is any with ADEFF's FEV1, and is set beside a paired t-test.
"""

import json
import math
import shlex
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from click.testing import CliRunner

from xmed._cli.main import main


class Standard(NamedTuple):
    summary: str | float  # "average", "slope" or a time
    estimate: float
    error: float
    contrast: str = ""  # how its name starts, where there are several
    subgroup: int | str | None = None
    key: str = "estimates"  # of the JSON


class Study(NamedTuple):
    file: str
    options: str
    standards: list[Standard]
    differs: str = ""  # how xmed's question or model differs from the standard one


STUDIES = {
    "ARMD": Study(
        "armd.csv",
        "--subject subject --time time --value visual --group treat.f --baseline visual0",
        [Standard(52, -5.12985, 2.22071), Standard("average", -3.554, 1.38725)],
    ),
    "DIA": Study(
        "dia.csv",
        "--subject PATIENT --time VISIT --value CHANGE --group THERAPY --baseline BASVAL",
        [Standard(7, -2.80183, 1.11403), Standard("average", -1.58447, 0.795651)],
    ),
    "mmrm's FEV1": Study(
        "mmrm_fev.csv",
        "--subject USUBJID --time VISITN --value FEV1 --group ARMCD --adjust RACE --adjust SEX",
        [Standard(4, 4.39853, 1.68055)],
    ),
    "Dystonia": Study(
        "cdystonia_with_base.csv",
        "--subject uid --time week --value twstrs --group treat --domain 2,16 --adjust base "
        "--adjust age --adjust sex",
        [
            Standard(4, -7.16692, 1.96424, "10000U"),
            Standard(16, 2.38228, 2.12582, "10000U"),
            Standard(4, -5.09354, 1.97768, "5000U"),
            Standard(16, -0.688544, 2.13165, "5000U"),
        ],
    ),
    "TLC": Study(
        "tlc.csv",
        "--subject id --time week --value lead --group trt --adjust baseline",
        [Standard(1, -11.406, 1.11994), Standard(4, -8.824, 1.15245), Standard(6, -3.152, 1.25656)],
        "The standard subtracts the baseline, and xmed adjusts for it.",
    ),
    "Respiratory": Study(
        "respiratory.csv",
        "--subject subject --time month --value good --group treatment --baseline base "
        "--adjust centre --adjust gender --adjust age",
        [Standard("average", 0.247711, 0.0628785)],
        "The standard is a GEE with one risk difference. xmed averages those of the four months.",
    ),
    "Ohio": Study(
        "ohio.csv",
        "--subject id --time age --value resp --group smoke",
        [Standard("average", 0.035848, 0.0240786)],
        "The standard is a GEE with one risk difference. xmed averages those of the four ages.",
    ),
    "ACTG 193A": Study(
        "actg193a.csv",
        "--subject id --time week --value logcd4 --group triple --adjust baseline --at 16",
        [Standard(16, 16 * 0.0268521, 16 * 0.00384719)],
        "The standard is a difference in slope up to week 16, here times 16. xmed does not take "
        "the course to be straight.",
    ),
    "NIMH": Study(
        "nimh.csv",
        "--subject id --time Week --value imps79 --group TxDrug --adjust baseline --at 6",
        [Standard(6, math.sqrt(6) * -0.640727, math.sqrt(6) * 0.0777158)],
        "The standard is a difference in slope on the root of the week, here taken to week 6. "
        "xmed assumes no such shape, and adjusts for the baseline.",
    ),
    "Paquid": Study(
        "paquid.csv",
        "--subject ID --time age --value MMSE --group CEP --adjust male --at 75",
        [Standard(75, 2.35662, 0.252115), Standard("slope", 0.00750435, 0.0451874)],
        "The standard has a quadratic trend and a straight difference. xmed has splines for both.",
    ),
    "Wages, union premium": Study(
        "wagepanel.csv",
        "--subject nr --time year --value wage --group union --adjust married",
        [Standard("average", 0.0800019, 0.022717, "yes - no, within")],
        "The standard has a fixed effect for each man, and the square of experience. xmed adds "
        "each man's means, and allows for serial correlation.",
    ),
    "Wages, a year of schooling": Study(
        "wagepanel.csv",
        "--subject nr --time year --value wage --exposure school --adjust ethn --adjust exper "
        "--adjust married --adjust union",
        [Standard("average", 0.0918895, 0.0108335)],
        "The standard has a random intercept, one effect, and the square of experience.",
    ),
    "STAR": Study(
        "star_k.csv",
        "--value math --group cltype --cluster sch",
        [Standard("average", 7.81801, 2.76066)],
        "The standard has random schools and classes. xmed weighs pupils alike, and takes its "
        "errors over schools, which hold the classes.",
    ),
    "Awards": Study(
        "awards.csv",
        "--where 'year = 2001' --value Bagrut_status --group treated --cluster school_id "
        "--adjust school_type --adjust sex --adjust lagscore --terms linear",
        [Standard("average", 0.0614638, 0.0405274)],
    ),
}
# A standard ratio is given as its logarithm.
RATIOS_AND_INTERACTIONS = {
    "Respiratory, odds": Study(
        "respiratory.csv",
        "--subject subject --time month --value good --group treatment --baseline base "
        "--adjust centre --adjust gender --adjust age --scale odds --course constant",
        [Standard("average", 1.29922, 0.350778)],
    ),
    "Ohio, odds": Study(
        "ohio.csv",
        "--subject id --time age --value resp --group smoke --scale odds --course constant",
        [Standard("average", 0.265076, 0.177747)],
    ),
    "Toenail": Study(
        "toenail.csv",
        "--subject patientID --time time --value y --group treatment --scale odds --course linear",
        [Standard("slope", -0.0777332, 0.0541131)],
        "The standard's trend is a straight line too, and xmed's a spline.",
    ),
    "Bacteria": Study(
        "bacteria.csv",
        "--subject ID --time week --value y --group active --scale odds --course constant",
        [Standard("average", -0.878906, 0.497855)],
    ),
    "Cerebrovascular crossover": Study(
        "cereb.csv",
        "--subject id --time Period --value y --group Drug --scale odds",
        [Standard("average", 0.568866, 0.232725, "1 / 0, within")],
    ),
    "Epilepsy": Study(
        "epilepsy.csv",
        "--subject subject --time period --value seizure.rate --group treatment --baseline base "
        "--adjust age --scale rate --course constant",
        [Standard("average", -0.0175908, 0.190482)],
        "The standard has the logarithm of age.",
    ),
    "Granulomatous disease": Study(
        "cgd.csv",
        "--subject id --value infections --group treat --scale rate --offset futime",
        [Standard("average", -1.05251, 0.320018)],
    ),
    "Asthma crossover": Study(
        "asthma_counts.csv",
        "--subject subject --time period --value exacerbations --group treatment --scale rate",
        [Standard("average", -0.763028, 0.330152, "S / P, within")],
        "The standard has a fixed effect for each patient.",
    ),
    "NAFLD, low HDL": Study(
        "nafld_hdl.csv",
        "--subject id --time days --value low --group nafld --weights w_overlap --cluster set "
        "--scale risk",
        [Standard("average", 0.218081, 0.0267772)],
        "The standard has no trend, and weighs each subject alike.",
    ),
    "Formoterol": Study(
        "formoterol7.csv",
        "--subject subject --time period --value log.AUC --group treatment --reference P "
        "--course constant",
        [Standard("average", 0.188148, 0.0156049, "I24 - P, within")],
        "The standard has a fixed effect for each patient.",
    ),
    "TVSFP, odds": Study(
        "tvsfp.csv",
        "--value thksbin --group cc --adjust thkspre --cluster school --by tv --scale odds",
        [Standard("average", 0.991167, 0.138715, subgroup=0)],
    ),
    "TVSFP, interaction": Study(
        "tvsfp.csv",
        "--value thksord --group cc --adjust thkspre --cluster school --by tv",
        [Standard("average", -0.230953, 0.162208, "", 1, "interaction")],
    ),
    "DIA, interaction": Study(
        "dia.csv",
        "--subject PATIENT --time VISIT --value CHANGE --group THERAPY --baseline BASVAL "
        "--by GENDER --at 7",
        [Standard(7, -1.82276, 2.28849, "", "M", "interaction")],
        "The standard has one covariance and one slope on the baseline for both sexes.",
    ),
    "Awards, interaction": Study(
        "awards.csv",
        "--where 'year = 2001' --value Bagrut_status --group treated --cluster school_id "
        "--adjust school_type --adjust lagscore --terms linear --by sex",
        [Standard("average", 0.109832, 0.0482858, "", "Girl", "interaction")],
    ),
    "NAFLD, interaction": Study(
        "nafld_hdl.csv",
        "--subject id --time days --value hdl --group nafld --cluster set --adjust age "
        "--adjust bmi --adjust diabetes --adjust htn --adjust dyslipidemia --by male",
        [Standard("average", 2.50911, 0.668182, "", 1, "interaction")],
        "The standard has no trend, and weighs each subject alike.",
    ),
}
STUDIES |= RATIOS_AND_INTERACTIONS


def path_of(study: Study, folder: Path, scratch: Path) -> Path:
    """Dystonia's standard model has one slope for the baseline, so that needs a column."""
    if study.file != "cdystonia_with_base.csv":
        return folder / study.file
    table = pd.read_csv(folder / "cdystonia.csv")
    base = table[table["week"] == 0].set_index("uid")["twstrs"]
    table.assign(base=table["uid"].map(base)).to_csv(scratch / study.file, index=False)
    return scratch / study.file


def crossover(folder: Path) -> Study:
    treated = pd.read_csv(folder / "adeff.csv").query("ABLFL != 'Y'")
    means = treated.pivot_table("AVAL", "USUBJID", "TRTP")
    gaps = means["Active"] - means["Placebo"]
    return Study(
        folder.name,
        "--preset adam --value FEV1 --group TRTP",
        [Standard("average", gaps.mean(), gaps.sem(), "Active - Placebo, within")],
        "The standard pairs each subject's means after baseline. xmed also allows for the period.",
    )


def beside_standards(study: Study, path: Path) -> list[tuple[Standard, dict]]:
    """Each standard result, with the row of the command's JSON that answers it."""
    command = ["estimate", str(path), *shlex.split(study.options), "--json"]
    done = CliRunner().invoke(main, command, catch_exceptions=False)
    if done.exit_code:
        raise RuntimeError(done.stderr)
    found, pairs = json.loads(done.stdout), []
    for standard in study.standards:
        [row] = [
            row
            for row in found[standard.key]
            if standard.summary in (row["summary"], row["time"])
            and row["contrast"].startswith(standard.contrast)
            and row["subgroup"] == standard.subgroup
        ]
        if found["scale"] != "linear":
            row = row | {"estimate": math.log(row["estimate"])}
        pairs.append((standard, row))
    return pairs


def show(name: str, study: Study, path: Path) -> None:
    print(f"\n{name}: xmed estimate {study.file} {study.options}")
    print(f"  {study.differs or 'The same model.'}")
    for standard, row in beside_standards(study, path):
        gap = (row["estimate"] - standard.estimate) / standard.error
        print(
            f"  {row['contrast']}, {standard.summary}: {row['estimate']:.5g} ({row['error']:.3g}); "
            f"standard {standard.estimate:.5g} ({standard.error:.3g}); gap {gap:+.4f}; "
            f"errors' ratio {row['error'] / standard.error:.3f}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, study in STUDIES.items():
            show(name, study, path_of(study, Path(sys.argv[1]), Path(scratch)))
    for folder in map(Path, sys.argv[2:]):
        show("Crossover", crossover(folder), folder)
