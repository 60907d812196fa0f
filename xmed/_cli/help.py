"""What `--help` prints: every option, under headings, with each method's under its own."""

from __future__ import annotations

import click

from xmed._cli.brief_help import brief_help
from xmed._report.methods import METHODS

_ESSENTIAL, _COMPARISON, _READING = "Essential", "The comparison", "Reading files"
# An option that is not listed goes under _READING if it is a reading option, else under
# _COMPARISON in a command that compares groups, else under _ESSENTIAL.
_HEADINGS = {
    _ESSENTIAL: "subject time value group covariate covariate-table origin preset search",
    "Defining the study": "where select flag flags-up-to-origin origin-event groups categorical"
    " keep-baselines",
    _COMPARISON: "method exposure reference adjust baseline cluster at scale domain",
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
    methods = [each for each in METHODS if command.name in each.commands]
    takers = [method for method in methods if option.name in method.options]
    if len(methods) < 2 or not takers or option.name == "method":
        return ""
    names = " and ".join(method.name for method in takers)
    flags = " or ".join(name for method in takers for name in method.choices)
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
