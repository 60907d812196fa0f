"""A command's help, with its options under headings and the essential ones first."""

from __future__ import annotations

import click

_ESSENTIAL, _TEST, _READING = "Essential", "The test", "Reading files"
# An option that is not listed goes under _READING if it is a reading option, else under _TEST
# in a command that compares groups, else under _ESSENTIAL.
_HEADINGS = {
    _ESSENTIAL: "subject time value group covariate covariate-table origin preset search",
    "Defining the study": "where flag flags-up-to-origin origin-event groups",
    _TEST: "method adjust cluster strata domain",
    "Output": "json report save output top overwrite quiet",
    "Wide and event tables": "wide code code-value code-unit same-unit",
    "Times": "time-unit visit-time timezone date-order",
    "Missing values and numbers": "missing not-missing bounds text-values decimal",
    _READING: "covariate-key",
    "Where it runs": "workers memory-limit scheduler scheduler-file scratch block-size batch-size",
    "Help": "help",
}
_LISTED = [(f"--{name}", heading) for heading, own in _HEADINGS.items() for name in own.split()]


class ReadingOption(click.Option):
    """An option that says how to read a source."""


class _WithHeadings(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        compares = any("--groups" in option.opts for option in options)
        rows: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for option in sorted(options, key=lambda option: _place(option, compares)[0]):
            if record := option.get_help_record(ctx):
                rows[_place(option, compares)[1]].append(record)
        for heading, own in rows.items():
            if own:
                with formatter.section(heading):
                    formatter.write_dl(own)


def _place(option: click.Option, compares: bool) -> tuple[int, str]:
    for rank, (name, heading) in enumerate(_LISTED):
        if name in option.opts:
            return rank, heading
    if isinstance(option, ReadingOption):
        return len(_LISTED), _READING
    return len(_LISTED), _TEST if compares and not option.required else _ESSENTIAL


def with_headings(command: click.Command) -> click.Command:
    return _WithHeadings(
        command.name,
        context_settings=command.context_settings,
        callback=command.callback,
        params=command.params,
        help=command.help,
        epilog=command.epilog,
        short_help=command.short_help,
    )
