"""A screen with `at="each"`: a difference for each outcome and time, and one error rate for all."""

from __future__ import annotations

import json
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.calendars import as_dates, is_dated
from xmed._core.errors import InputError
from xmed._estimate.arithmetic.inference import critical_value, interval_ends, steadied, t_pvalue
from xmed._estimate.cautions import each_time_cautions
from xmed._estimate.each_time import REASONS, EachTime, Resamples, familywise, require_fixed_roles
from xmed._estimate.result import Contrast, contrast_name, question_attributes, units_of
from xmed._estimate.settings import DEMANDS, EstimateSettings
from xmed._report.method import Ranked
from xmed._report.result import time_attributes
from xmed._screen.checkpoint import ScreenCheckpoint
from xmed._screen.rows import ScreenRow, Tested
from xmed._screen.run import Columns, Screened, if_nothing_tested, kinds, ranking, screening
from xmed._screen.table import POSITION
from xmed._study.arithmetic.multiplicity import SMALLEST_PVALUE, benjamini_hochberg, holm
from xmed._study.options import EACH, USUAL_RESAMPLES
from xmed._study.question import Call
from xmed._study.selection import Selection
from xmed._study.study import Study

_MOST_CELLS = 2**24  # outcomes, times the times
_ENDS = "", "_low", "_high"


def run_field(call: Call, min_subjects: int, checkpoint: ScreenCheckpoint | None) -> Ranked:
    settings, seed = EstimateSettings.of(call), call.options["rng"]
    count = call.options["n_resamples"] if "n_resamples" in call.given else int(USUAL_RESAMPLES)
    if checkpoint and "rng" not in call.given:
        seed = int(checkpoint.settings.get("seed", seed))
    with screening(call.cohort, call.question, DEMANDS, min_subjects) as screen:
        require_fixed_roles(screen.common.roles)
        resamples = Resamples.of(screen.subjects, screen.common.roles, seed, count)
        asked = call.identity("estimate") | {"rng": None, "seed": str(seed), "n_resamples": count}
        test = partial(_test, settings, resamples, len(screen.outcomes))
        found = screen.run(test, checkpoint, asked, _with_one_largest)
    attrs = {
        **question_attributes(call.question, settings, found.roles),
        "domain": json.dumps(call.question.domain),
        "at": json.dumps(EACH),
        "n_resamples": count,
        "seed": str(seed),
        "resamples_are": resamples.kind,
    }
    table = _table(found, settings, attrs, time_attributes(call.cohort))
    return Ranked(table, found.outcomes, call.keywords() | {"rng": seed, "n_resamples": count})


def _test(
    settings: EstimateSettings,
    resamples: Resamples,
    n_outcomes: int,
    study: Study,
    selection: Selection,
) -> Tested:
    outcome = EachTime.of(study, selection, settings, resamples)
    if n_outcomes * len(times := outcome.panel.times) > _MOST_CELLS:
        raise InputError(
            f"{n_outcomes:,} outcomes at {len(times):,} times are too many for one result; the "
            f"limit is {_MOST_CELLS:,} in all. Select fewer cells, or narrow the domain."
        )
    found = outcome.compared()
    subjects = outcome.panel.weights[0].astype(np.int32)
    cells = found._asdict() | {"times": times, "subjects": subjects, "binary": outcome.is_binary}
    return Tested(cells, each_time_cautions(outcome, found, selection))


def _with_one_largest(rows: dict[int, ScreenRow]) -> dict[int, ScreenRow]:
    """A job's outcomes need only the largest statistic of them all, so one carries it."""
    if tested := [row.found.cells for row in rows.values() if row.found]:
        tested[0]["largest"] = np.max([cells.pop("largest") for cells in tested], axis=0)
    return rows


def _table(
    found: Screened, settings: EstimateSettings, attrs: dict[str, Any], time: dict[str, str]
) -> xr.Dataset:
    """In the order of the outcomes, with `time` as a second dimension."""
    rows, roles = found.rows, found.roles
    tested = {at: row.found.cells for at, row in enumerate(rows) if row.found}
    if not tested:
        raise InputError(if_nothing_tested(found)[0].replace("; each row gives its reason", ""))
    times = np.unique(np.concatenate([cells["times"] for cells in tested.values()]))
    places = {at: np.searchsorted(times, cells["times"]) for at, cells in tested.items()}

    def stacked(name: str, fill: Any = np.nan, axis: int = 0) -> np.ndarray:
        """[outcome, time, ...]"""
        each = {at: np.moveaxis(cells[name], axis, 0) for at, cells in tested.items()}
        whole = np.full((len(rows), len(times), *next(iter(each.values())).shape[1:]), fill)
        for at, own in each.items():
            whole[at, places[at]] = own
        return whole

    estimate, error, df, drift = map(stacked, ("estimate", "error", "df", "drift"))
    largest = np.max([cells["largest"] for cells in tested.values() if "largest" in cells], axis=0)
    n_effects, subjects = df.shape[2], stacked("subjects", 0)
    # Bonferroni's allowance for picking the clearest of several groups.
    pvalue = (n_effects * t_pvalue(steadied(estimate / error, drift), df)).clip(SMALLEST_PVALUE, 1)
    distinct, which = np.unique(df, return_inverse=True)
    critical = critical_value(distinct, 1 - (1 - settings.confidence) / n_effects)[which]
    ends = np.array([estimate, *(estimate + error * interval_ends(critical, drift))])
    whole = familywise(np.moveaxis(stacked("observed", axis=1), 2, 0), largest)
    clearest = np.nan_to_num(pvalue, nan=2).argmin(axis=2)[..., None]
    effects = ends / stacked("spread")[..., None]

    def of_clearest(each: np.ndarray) -> np.ndarray:
        return np.take_along_axis(each, clearest, 2)[..., 0]

    least, others = (
        of_clearest(pvalue),
        [g for g in range(len(roles.labels)) if g != roles.reference],
    )
    groups: list[int | None] = [None] if roles.reference is None else [*others]
    names = [contrast_name(Contrast(group, "subjects"), roles, settings.scale) for group in groups]
    reason = np.array(REASONS, object)[stacked("reason", 1)]
    for at in set(range(len(rows))) - set(tested):
        reason[at] = rows[at].reason
    shown, low, high = (settings.scale.to_outcome(of_clearest(each)) for each in ends)
    columns = {
        "n_subjects": subjects.sum(axis=2),
        "n_observations": subjects.sum(axis=2),
        "contrast": np.array([*names, ""], object)[np.where(np.isnan(least), -1, clearest[..., 0])],
        "estimate": shown,
        "error": of_clearest(error),
        "low": low,
        "high": high,
        "df": np.where(np.isnan(least), np.nan, of_clearest(df)),
        "pvalue": least,
        "pvalue_bh": benjamini_hochberg(least.ravel()).reshape(least.shape),
        "pvalue_holm": holm(least.ravel()).reshape(least.shape),
        "log10_pvalue": np.log10(least),
        **{f"effect{end}": of_clearest(each) for end, each in zip(_ENDS, effects, strict=True)},
        "reason": reason,
        "pvalue_familywise": np.maximum(whole.min(axis=2), least),
    }
    variables = {name: xr.Variable(("outcome", "time"), each) for name, each in columns.items()}
    variables["n_subjects_in_group"] = xr.Variable(("outcome", "time", "group"), subjects)
    if len(others) > 1:
        about = {"long_name": settings.scale.standardised}
        for end, each in zip(
            _ENDS, np.insert(effects, roles.reference_or_usual, np.nan, 3), strict=True
        ):
            variables[f"group_effect{end}"] = xr.Variable(("outcome", "time", "group"), each, about)
    is_used = ~np.isnan(least).all(axis=0)  # such as the years before a scenario starts
    table = _by_outcome(found, settings, attrs, np.fmin.reduce(least, axis=1)).assign(variables)
    return table.assign_coords(time=_coordinate(times, time)).isel(time=is_used)


def _by_outcome(
    found: Screened, settings: EstimateSettings, attrs: dict[str, Any], least: np.ndarray
) -> xr.Dataset:
    """What does not depend on the time, with the screen's warnings."""
    cells = [
        {
            "measure": settings.scale.measure_of(row.found.cells["binary"]) if row.found else "",
            "pvalue": pvalue,
            "n_subjects_incomplete": row.n_incomplete,
            "caution": kinds(row.cautions),
        }
        for row, pvalue in zip(found.rows, least, strict=True)
    ]
    units = {"units": ("outcome", np.array([units_of(each) for each in found.outcomes], object))}
    cautions, in_order = [row.cautions for row in found.rows], [lambda table: table[POSITION]]
    return ranking(found, Columns(cells, cautions, attrs, in_order, [], last=lambda _: units))


def _coordinate(times: np.ndarray, attrs: dict[str, str]) -> xr.Variable:
    units, origin = attrs.get("units", ""), attrs.get("origin", "")
    if is_dated(units, origin):
        return xr.Variable(
            "time", as_dates(times, units, origin), {"long_name": attrs["long_name"]}
        )
    return xr.Variable("time", times, attrs)
