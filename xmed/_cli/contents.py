"""What --json prints."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xmed._med.result_class import Result
from xmed._report.format import stored_list
from xmed._report.methods import method_of
from xmed._report.saving import screen_table
from xmed._score.result_class import ScoreResult


def result_content(result: Result | ScoreResult) -> dict[str, Any]:
    dataset = result.to_dataset()
    by_group = dataset[[name for name, each in dataset.items() if each.dims == ("group",)]]
    ends = [end for end in ("domain_start", "domain_stop") if f"pair_{end}" in dataset]
    pairwise = result.pairwise.assign(**{end: dataset[f"pair_{end}"].values for end in ends})
    return {
        "statistic": result.statistic,
        "pvalue": result.pvalue,
        **result._json_fields(),
        "n_subjects": int(dataset["n_subjects"].sum()),
        "n_observations": int(dataset["n_observations"].sum()),
        **{name: dataset.attrs[name] for name in ("n_subjects_unlabelled", "method", "time_units")},
        "domain": result.domain,
        "intervals": result.intervals,
        "definition": stored_list(dataset, "definition"),
        "groups": by_group.to_dataframe().reset_index().to_dict("records"),
        "pairwise": pairwise.to_dict("records"),
        "warnings": result.warnings,
    }


def screen_content(screen: xr.Dataset) -> dict[str, Any]:
    return {
        "method": screen.attrs["method"],
        **method_of(screen).screen_text.json_fields(screen),
        "groups": screen["group"].values.tolist(),
        "definition": stored_list(screen, "definition"),
        "warnings": stored_list(screen, "warnings"),
        "outcomes": screen_table(screen).to_dict("records"),
    }
