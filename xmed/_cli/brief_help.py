"""What `-h` prints: a command's essential options and two examples, on one screen."""

from __future__ import annotations

from typing import NamedTuple

import click


class Brief(NamedTuple):
    options: dict[str, str]
    examples: tuple[str, str]


_TABLE = {"--subject, --time COLUMN": "Who was measured, and when"}
_OUTCOME = {"--value NAME": "The outcome's column or code"}
_GROUP = {"--group COLUMN": "The groups to compare"}
_ADJUSTING = {
    "--adjust COLUMN": "A covariate, or baseline (time 0); repeatable",
    "--baseline COLUMN": "The column that holds the baseline",
    "--categorical COLUMN": "Marks an --adjust column as codes, as of sites",
    "--cluster COLUMN": "One column of classes, wards or families",
}
_WHERE = {"--where CONDITION": "Whom or what to keep, as in 'age >= 65'"}
_PRESET = {"--preset NAME": "Read meds, omop, sdtm or adam data"}
_REPORT = {"--report FILE.html": "Write a report with figures"}
_STUDY = {
    "--origin-event PATTERN": "Start time at the first event with such a code",
    "--flag NAME=PATTERN": "A covariate for having such a code",
}

BRIEFS = {
    "test": Brief(
        _TABLE
        | _OUTCOME
        | _GROUP
        | {"--method NAME": "permutation (default), bootstrap, or score"}
        | _ADJUSTING
        | _WHERE
        | _PRESET
        | _REPORT,
        (
            "xmed test trial.csv --subject id --time week --value hb --group arm",
            "xmed test study.zarr --value hb --group smoker --adjust age --adjust sex",
        ),
    ),
    "estimate": Brief(
        {"--subject, --time COLUMN": "Who and when; no --time if each has one reading"}
        | _OUTCOME
        | {
            "--group, --exposure COLUMN": "The groups to compare, or an amount",
            "--reference GROUP": "Default: placebo, control, false or 0",
            "--at TIME": "A time to report; default: each visit",
            "--scale log": "Give ratios, as suits a skewed outcome",
        }
        | _ADJUSTING
        | _WHERE
        | _REPORT,
        (
            "xmed estimate trial.csv --subject id --time week --value hb --group arm \\\n"
            "      --baseline hb0 --at 6",
            "xmed estimate study.zarr --value crp --exposure bmi --adjust age --scale log",
        ),
    ),
    "screen": Brief(
        _TABLE
        | {"--value NAME": "A column, code or array; default: all"}
        | {"--select NAME=VALUES": "Part of an array, as in protein=IL6,TNF"}
        | _GROUP
        | {"--method NAME": "permutation (default), score (fast) or estimate"}
        | _ADJUSTING
        | _WHERE
        | _PRESET
        | {"-o, --report FILE": "Write the ranking as CSV, or a report as HTML"},
        (
            "xmed screen adam --preset adam --group TRT01P --adjust baseline -o labs.csv",
            "xmed screen panel.nc --subject id --time week --group arm --method score",
        ),
    ),
    "ingest": Brief(
        _TABLE
        | {
            "--value NAME": "An outcome to keep; default: all with numbers",
            "--covariate COLUMN": "A group or a covariate to keep",
            "--covariate-table FILE": "A second table, with a row for each subject",
        }
        | _PRESET
        | _STUDY
        | _WHERE
        | {"--workers N": "Work in so many processes", "--overwrite": "Replace the store"},
        (
            "xmed ingest 'labs/*.csv' labs.zarr --subject id --time day --covariate arm",
            "xmed ingest extract study.zarr --preset meds --origin-event ADMISSION \\\n"
            "      --flag 'diabetes=DIAGNOSIS//E11*'",
        ),
    ),
    "info": Brief(
        _TABLE
        | {"--covariate COLUMN": "A group or a covariate to describe"}
        | _PRESET
        | {"--search TEXT": "List the codes with this in their name or label"}
        | _WHERE
        | {"--json": "Print one JSON object"},
        ("xmed info study.zarr", "xmed info extract --preset meds --search diabetes"),
    ),
    "simulate": Brief(
        {
            "-n, -m INTEGER": "Subjects in the groups x and y",
            "--example INTEGER": "1: the groups are alike. 2: they differ in shape",
            "--visits FEWEST,MOST": "For each subject; default: 2,10",
            "--seed INTEGER": "To get the same data again",
        },
        (
            "xmed simulate alike.csv --seed 1",
            "xmed simulate big.zarr -n 50000 -m 50000 --example 2",
        ),
    ),
}


def brief_help(context: click.Context) -> str:
    command = context.command
    brief = BRIEFS[str(command.name)]
    width = max(map(len, brief.options))
    lines = [command.get_usage(context), command.get_short_help_str(80), ""]
    lines += [f"  {flags:<{width}}  {meaning}" for flags, meaning in brief.options.items()]
    lines += ["", "Examples:", *(f"  {example}" for example in brief.examples)]
    return "\n".join([*lines, "", f"xmed {command.name} --help lists every option."])
