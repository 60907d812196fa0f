"""`xmed test`."""

from __future__ import annotations

from typing import Any, get_args

import click

from xmed._api.med import med_test
from xmed._api.result import Result
from xmed._choices import EngineName
from xmed._cli.cluster import cluster_options
from xmed._cli.comparing import comparison_options
from xmed._cli.destinations import require_safe_outputs
from xmed._cli.inputs import input_options, loaded_cohort
from xmed._cli.outputs import print_json, write_outputs
from xmed._options import get_option, set_options
from xmed._results.format import stored_list
from xmed._results.med.text import as_text

_SETTINGS = (
    "method",
    "engine",
    "kernel",
    "noise",
    "time_units",
    "domain_rule",
    "bandwidth_rule",
    "n_times",
    "detrend_rule",
    "weighting",
    "weighting_rule",
    "design",
)


def _noise(_: Any, __: Any, text: str) -> Any:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        return text


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value",
    "values",
    required=True,
    multiple=True,
    help="The outcome's column or code. Repeat it for a joint test, with --engine pairs.",
)
@comparison_options
@click.option(
    "--resamples", "n_resamples", default=999, show_default=True, help="Number of resamples."
)
@click.option(
    "--noise",
    default="equal",
    show_default=True,
    callback=_noise,
    help="Measurement error: equal, augment, or each group's known variance, as in 0.1,0.4.",
)
@click.option(
    "--engine",
    type=click.Choice(get_args(EngineName)),
    default="sweep",
    show_default=True,
    help="The sweep takes linear time, and pairs quadratic.",
)
@click.option("--pairs-limit", type=float, help="Operations past which pairs refuses (1e14).")
@click.option("--checkpoint", metavar="FOLDER", help="Keep finished resamples here, and resume.")
@input_options
@cluster_options
def test(
    source: str,
    values: tuple[str, ...],
    group: str,
    read_options: Any,
    as_json: bool,
    report: str | None,
    save: str | None,
    pairs_limit: float | None,
    **options: Any,
) -> None:
    """Test whether an outcome's distribution differs between groups at any time."""
    checkpoint = options["checkpoint"]
    require_safe_outputs(source, read_options, save=save, report=report, checkpoint=checkpoint)
    covariates = list(dict.fromkeys([group, *options["strata"]]))
    with (
        set_options(pairs_limit=get_option("pairs_limit") if pairs_limit is None else pairs_limit),
        loaded_cohort(source, read_options, values, covariates) as cohort,
    ):
        result = med_test(cohort, values, group, **options)
    if as_json:
        print_json(_content(result))
    else:  # its warnings have gone to standard error
        click.echo(as_text(result.to_dataset(), with_warnings=False))
    write_outputs(result.to_dataset(), save, report)


def _content(result: Result) -> dict[str, Any]:
    dataset = result.to_dataset()
    by_group = dataset[[name for name, each in dataset.items() if each.dims == ("group",)]]
    ends = ("domain_start", "domain_stop") if "pair" in dataset.dims else ()
    pair_domains = {end: dataset[f"pair_{end}"].values for end in ends}
    return {
        "statistic": result.statistic,
        "pvalue": result.pvalue,
        "pvalue_error": result.pvalue_error,
        "effect_size": result.effect_size,
        "n_subjects": int(dataset["n_subjects"].sum()),
        "n_observations": int(dataset["n_observations"].sum()),
        "n_subjects_unlabelled": dataset.attrs["n_subjects_unlabelled"],
        "n_resamples": dataset.sizes["resample"],
        "exact": bool(dataset.attrs["exact"]),
        "seed": result.seed,
        "domain": result.domain,
        "bandwidth": result.bandwidth,
        "thin_share": float(dataset["thin_share"]),
        "intervals": result.intervals,
        "strata": stored_list(dataset, "strata"),
        "detrend": bool(dataset.attrs["detrend"]),
        "definition": stored_list(dataset, "definition"),
        **{name: dataset.attrs[name] for name in _SETTINGS},
        "groups": by_group.to_dataframe().reset_index().to_dict("records"),
        "pairwise": result.pairwise.assign(**pair_domains).to_dict("records"),
        "warnings": result.warnings,
    }
