"""A screen's groups, which its user may since have sorted, renamed or selected."""

import numpy as np
import xarray as xr

GROUP_POSITION = "group_position"  # as screened, which gave the effects their signs
N_GROUPS = "n_groups"


def _positions(screen: xr.Dataset) -> np.ndarray | None:
    """None for older screens, and for joined ones that disagree. NaN for a group of no outcome."""
    if GROUP_POSITION not in screen.coords or "group" not in screen[GROUP_POSITION].dims:
        return None
    each_outcome = screen[GROUP_POSITION]
    if each_outcome.ndim == 1:
        return each_outcome.values
    kept = each_outcome.where(screen["n_subjects"].notnull()).transpose(..., "group").values
    outcomes = tuple(range(kept.ndim - 1))
    low, high = (each.reduce(kept, outcomes, initial=np.nan) for each in (np.fmin, np.fmax))
    return low if np.array_equal(low, high, equal_nan=True) else None


def with_groups_in_order(screen: xr.Dataset) -> xr.Dataset:
    positions = _positions(screen)
    if positions is None or len(np.unique(positions, equal_nan=False)) < len(positions):
        return screen
    return screen.isel(group=np.argsort(positions))


def has_every_group(screen: xr.Dataset) -> bool:
    if "group" not in screen.dims:
        return False
    positions = _positions(screen)
    if positions is not None:
        # A joined screen has the first part's number of groups, which need not be the others'.
        if screen[GROUP_POSITION].ndim == 1 and N_GROUPS in screen.attrs:
            return sorted(positions) == list(range(screen.attrs[N_GROUPS]))
        if not screen.get_index("group").is_unique:
            return False
    counted = screen["n_subjects_in_group"].sum("group")
    return bool((counted >= screen["n_subjects"].fillna(0)).all())
