"""What a cohort records of its study: its definition in words, and a trial's baseline flag."""

from collections.abc import Sequence

import xarray as xr

from xmed._cohort import layout
from xmed._cohort.notes import WITHOUT_IDS, as_attributes

DEFINITION = "definition"  # an attribute, with a sentence on each line
IS_BASELINE = "is_baseline"  # a variable on `obs`, in an event cohort from a trial


def definition_of(cohort: xr.Dataset) -> list[str]:
    """How the cohort was defined, with the subjects left out at each step."""
    return str(cohort.attrs.get(DEFINITION, "")).splitlines()


def definition_without_ids(cohort: xr.Dataset) -> list[str]:
    """The definition as results repeat it: a condition on the subjects' ids names none."""
    if DEFINITION + WITHOUT_IDS in cohort.attrs:
        return str(cohort.attrs[DEFINITION + WITHOUT_IDS]).splitlines()
    return definition_of(cohort)


def with_steps(cohort: xr.Dataset, steps: Sequence[str], without_ids: Sequence[str]) -> xr.Dataset:
    """The cohort with more lines in its definition."""
    lines = [*definition_of(cohort), *steps], [*definition_without_ids(cohort), *without_ids]
    return cohort.assign_attrs(as_attributes(DEFINITION, *lines))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def subjects_kept(condition: str, before: int, after: int) -> str:
    return (
        f"Kept subjects where {' '.join(condition.split())}: left out {before - after:,} of "
        f"{before:,}, leaving {after:,}."
    )


def with_flagged_baseline(cohort: xr.Dataset) -> xr.Dataset:
    """The cohort in which the last reading at or before time zero is the flagged baseline."""
    if not layout.is_events(cohort) or IS_BASELINE not in cohort.variables:
        return cohort
    flagged = cohort.variables[IS_BASELINE].astype(bool)
    time, value = (cohort.variables[name] for name in (layout.TIME, layout.VALUE))
    return cohort.drop_vars(IS_BASELINE).assign(
        {
            layout.TIME: time.copy(data=time.where(~flagged | (time <= 0), 0).data),
            layout.VALUE: value.copy(data=value.where(flagged | (time > 0)).data),
        }
    )
