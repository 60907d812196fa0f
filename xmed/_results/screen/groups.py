"""A screen's groups, which its user may since have sorted, renamed or selected."""

import numpy as np
import xarray as xr

GROUP_POSITION = "group_position"  # as screened, which gave the effects their signs
N_GROUPS = "n_groups"


def _has_positions(screen: xr.Dataset) -> bool:
    """Older screens have none, and screens that were joined may have several sets."""
    is_kept = GROUP_POSITION in screen.coords and N_GROUPS in screen.attrs
    return is_kept and screen[GROUP_POSITION].dims == ("group",)


def with_groups_in_order(screen: xr.Dataset) -> xr.Dataset:
    if not _has_positions(screen):
        return screen
    return screen.isel(group=np.argsort(screen[GROUP_POSITION].values))


def has_every_group(screen: xr.Dataset) -> bool:
    if "group" not in screen.dims:
        return False
    if _has_positions(screen):
        return sorted(screen[GROUP_POSITION].values) == list(range(screen.attrs[N_GROUPS]))
    counted = screen["n_subjects_in_group"].sum("group")
    return bool((counted >= screen["n_subjects"].fillna(0)).all())
