"""A screen's groups, which its user may since have sorted, renamed or selected."""

import numpy as np
import xarray as xr

GROUP_POSITION = "group_position"  # as screened, which gave the effects their signs
N_GROUPS = "n_groups"


def with_groups_in_order(screen: xr.Dataset) -> xr.Dataset:
    if "group" not in screen.dims or GROUP_POSITION not in screen.coords:
        return screen
    return screen.isel(group=np.argsort(screen[GROUP_POSITION].values))


def has_every_group(screen: xr.Dataset) -> bool:
    if "group" not in screen.dims:
        return False
    if GROUP_POSITION in screen.coords:
        return sorted(screen[GROUP_POSITION].values) == list(range(screen.attrs[N_GROUPS]))
    counted = screen["n_subjects_in_group"].sum("group")  # of a screen saved without positions
    return bool((counted >= screen["n_subjects"].fillna(0)).all())
