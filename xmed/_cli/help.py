"""What `--help` prints: every option, under headings, with each method's under its own."""

from __future__ import annotations

from typing import NamedTuple

import click

from xmed._study.options import MED, OFFERS, SCORE

_ESSENTIAL, _COMPARISON, _READING = "Essential", "The comparison", "Reading files"
# An option that is not listed goes under _READING if it is a reading option, else under
# _COMPARISON in a command that compares groups, else under _ESSENTIAL.
_HEADINGS = {
    _ESSENTIAL: "subject time value group covariate covariate-table origin preset search",
    "Defining the study": "where select flag flags-up-to-origin origin-event groups categorical"
    " keep-baselines",
    _COMPARISON: "method exposure reference adjust baseline cluster weights population at scale"
    " offset threshold course domain",
    "Output": "json report save output top overwrite quiet",
    "Wide and event tables": "wide code code-value code-unit same-unit",
    "Times": "time-unit visit-time timezone date-order",
    "Missing values and numbers": "missing not-missing bounds text-values decimal",
    _READING: "covariate-key",
    "Where it runs": "workers memory-limit scheduler scheduler-file scratch block-size batch-size",
    "Help": "help",
}
_LISTED = [(f"--{name}", heading) for heading, own in _HEADINGS.items() for name in own.split()]
_LISTED.append(("-h", "Help"))


class ReadingOption(click.Option):
    """An option that says how to read a source."""


class _WithHeadings(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        compares = any("--groups" in option.opts for option in options)
        rows: dict[tuple[int, str], list[tuple[str, str]]] = {}
        for option in sorted(options, key=lambda option: _place(option, compares)[0]):
            heading = _place(option, compares)[1]
            section = list(_HEADINGS).index(heading), _of_methods(option, self) or heading
            if record := option.get_help_record(ctx):
                rows.setdefault(section, []).append(record)
        for section in sorted(rows, key=lambda section: section[0]):
            with formatter.section(section[1]):
                formatter.write_dl(rows[section])


def _place(option: click.Option, compares: bool) -> tuple[int, str]:
    for rank, (name, heading) in enumerate(_LISTED):
        if name in option.opts:
            return rank, heading
    if isinstance(option, ReadingOption):
        return len(_LISTED), _READING
    return len(_LISTED), _COMPARISON if compares and not option.required else _ESSENTIAL


def _of_methods(option: click.Option, command: click.Command) -> str:
    """The heading of an option that only some of the command's methods take; else empty."""
    offers = {"test": (MED, SCORE), "screen": OFFERS}.get(str(command.name), ())
    takers = [offer for offer in offers if option.name in offer.options]
    takers = [] if (command.name, option.name) == ("screen", "checkpoint") else takers
    if len(takers) in (0, len(offers)) or option.name == "method":
        return ""
    names = " and ".join(offer.name for offer in takers)
    *others, last = (name for offer in takers for name in offer.choices)
    flags = f"{', '.join(others)} or {last}" if others else last
    return f"For {names} (--method {flags})"


def _show_brief_help(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not context.resilient_parsing:
        click.echo(brief_help(context))
        context.exit()


def with_help(command: click.Command) -> click.Command:
    brief = click.Option(
        ["-h"],
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_show_brief_help,
        help="Show only the essential options, and examples.",
    )
    return _WithHeadings(
        command.name,
        context_settings={**command.context_settings, "help_option_names": ["--help"]},
        callback=command.callback,
        params=[*command.params, brief],
        help=command.help,
        epilog=command.epilog,
        short_help=command.short_help,
    )


# --- What `-h` prints: a command's essential options and two examples, on one screen.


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
