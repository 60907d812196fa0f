"""What a covariate's values stand for, where their type does not say."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import xarray as xr

from xmed._cohort import layout

READ_AS = "read_as"  # an attribute of a covariate, which is one of these:
CATEGORY = "category"


def with_categories(cohort: xr.Dataset, names: Hashable | Iterable[Hashable]) -> xr.Dataset:
    """The cohort in which these covariates are categories, though they hold numbers or dates."""
    if names is None:
        return cohort
    several = isinstance(names, Iterable) and not isinstance(names, str)
    marked = cohort.copy()
    for name in names if several else [names]:
        marked.variables[layout.find_any_covariate(cohort, name).name].attrs[READ_AS] = CATEGORY
    return marked


def is_category(covariate: xr.DataArray) -> bool:
    return covariate.attrs.get(READ_AS) == CATEGORY
