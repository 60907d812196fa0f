"""Find an outcome in a cohort: a column, or a code of an event table."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import xarray as xr

from xmed._cohort import arrays, layout
from xmed._cohort.definition import DROPPED_BOUNDS
from xmed._core.errors import InputError, listed, unknown_name


@dataclass(frozen=True)
class Outcome:
    """One column of readings: a variable on `obs`, its rows with one code, or one of its cells."""

    name: str
    variable: Hashable
    code: int | None = None
    label: str = ""
    units: str = ""
    cell: int | None = None  # in C order, of a variable that has dimensions of its own
    dropped_bounds: float = 0.0  # the share of its results, such as "<0.1", read as missing


def all_outcomes(cohort: xr.Dataset) -> dict[str, Outcome]:
    if layout.is_events(cohort):
        columns = (layout.CODE_NAME, layout.CODE_LABEL, layout.CODE_UNIT)
        rows = zip(*(cohort.variables[name].values.tolist() for name in columns), strict=True)
        dropped = _dropped_bounds(cohort)
        return {
            str(name): Outcome(
                str(name), layout.VALUE, code, label, units, None, dropped.get(name, 0.0)
            )
            for code, (name, label, units) in enumerate(rows)
        }
    return _variables(cohort, layout.outcomes(cohort))


def _array_outcomes(cohort: xr.Dataset) -> dict[str, Outcome]:
    return _variables(cohort, arrays.array_outcomes(cohort))


def _variables(cohort: xr.Dataset, variables: dict[str, Hashable]) -> dict[str, Outcome]:
    """Their label says which cell was selected, if one was."""
    label, dropped = arrays.selected_cell(cohort), _dropped_bounds(cohort)
    units = {
        name: str(cohort.variables[key].attrs.get("units", "")) for name, key in variables.items()
    }
    return {
        name: Outcome(name, key, None, label, units[name], None, dropped.get(name, 0.0))
        for name, key in variables.items()
    }


def _dropped_bounds(cohort: xr.Dataset) -> dict[str, float]:
    return dict(json.loads(cohort.attrs.get(DROPPED_BOUNDS, "{}")))


def find_outcomes(cohort: xr.Dataset, names: Sequence[Hashable]) -> list[Outcome]:
    """For a single test, which cannot take a variable that has dimensions of its own."""
    found = _named(cohort, names)
    for outcome in found:
        if arrays.own_sizes(cohort, outcome.variable):
            raise arrays.has_dimensions(cohort, outcome.name, outcome.variable)
    return found


def _named(cohort: xr.Dataset, names: Sequence[Hashable]) -> list[Outcome]:
    known = all_outcomes(cohort) | _array_outcomes(cohort)
    stored_as = {each.variable: each for each in known.values() if each.code is None}
    found = []
    for name in names:
        layout.require_name(name, "outcome")
        if layout.is_events(cohort) and name in cohort.variables and str(name) not in known:
            raise InputError(
                f"{name!r} holds the readings of all codes. Name one code. To transform the "
                "readings, replace them: cohort.assign(value=np.log(cohort.value))."
            )
        outcome = known.get(str(name)) or stored_as.get(name)
        if outcome is None:
            labelled = [each for each in known.values() if each.label == name]
            if len(labelled) > 1:
                codes = listed(each.name for each in labelled)
                raise InputError(f"Several codes are called {name!r}. Choose one of {codes}.")
            if kinds := [each for each in known if each.startswith(f"{name} [") and not labelled]:
                raise InputError(
                    f"{name!r} has readings of more than one unit or kind, which are kept apart. "
                    f"Choose one of {listed(kinds, 20)}, or pool them with --same-unit "
                    "(same_units=) as the files are read."
                )
            if not labelled:
                raise unknown_name("outcome", name, known)
            outcome = labelled[0]
        if not is_numeric(cohort, outcome):
            raise InputError(f"{name!r} does not hold numbers. Convert it, or choose another.")
        found.append(outcome)
    if not found or len(set(found)) < len(found):
        raise InputError(f"Name one or more different outcomes, not {listed(names)}.")
    return found


def variables_of(
    cohort: xr.Dataset, outcomes: Sequence[Outcome], carried: Iterable[xr.Variable] = ()
) -> list[xr.Variable]:
    """The variables that hold them, then those `carried` with them, and last any codes."""
    own = [cohort.variables[name] for name in dict.fromkeys(each.variable for each in outcomes)]
    has_codes = any(outcome.code is not None for outcome in outcomes)
    return [*own, *carried, *([cohort.variables[layout.CODE]] if has_codes else [])]


def is_numeric(cohort: xr.Dataset, outcome: Outcome) -> bool:
    return cohort.variables[outcome.variable].dtype.kind in "biuf"


def _numeric_outcomes(cohort: xr.Dataset) -> list[Outcome]:
    known = all_outcomes(cohort) | _array_outcomes(cohort)
    return [each for each in known.values() if is_numeric(cohort, each)]


def outcome_names(cohort: xr.Dataset) -> list[str]:
    return [each.name for each in _numeric_outcomes(cohort)]


def outcomes_to_screen(cohort: xr.Dataset, values: Sequence[Hashable] | None) -> list[Outcome]:
    """An outcome for each column, code and cell. Codes come first."""
    named = _numeric_outcomes(cohort) if values is None else _named(cohort, values)
    named.sort(key=lambda each: each.code is None)
    outcomes = [cell for each in named for cell in _cells(cohort, each)]
    if not outcomes:
        raise InputError("The cohort has no numeric outcome to screen.")
    return outcomes


def _cells(cohort: xr.Dataset, whole: Outcome) -> list[Outcome]:
    if not (sizes := arrays.own_sizes(cohort, whole.variable)):
        return [whole]
    return [
        Outcome(f"{whole.name}[{name}]", whole.variable, None, whole.label, whole.units, cell)
        for cell, name in enumerate(arrays.cell_names(cohort, sizes))
    ]
