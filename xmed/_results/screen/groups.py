"""A screen's groups, which its user may since have sorted, renamed or selected."""

import numpy as np
import xarray as xr

GROUP_POSITION = "group_position"  # as screened, which gave the effects their signs
N_GROUPS = "n_groups"


def _positions(screen: xr.Dataset) -> np.ndarray | None:
    """Older screens have none. Joined screens have a set for each outcome, which may differ."""
    if GROUP_POSITION not in screen.coords or "group" not in screen[GROUP_POSITION].dims:
        return None
    kept = screen[GROUP_POSITION].transpose(..., "group").values
    sets = {tuple(kept[index]) for index in np.ndindex(kept.shape[:-1])}
    return np.array(sets.pop()) if len(sets) == 1 else None


def with_groups_in_order(screen: xr.Dataset) -> xr.Dataset:
    positions = _positions(screen)
    return screen if positions is None else screen.isel(group=np.argsort(positions))


def has_every_group(screen: xr.Dataset) -> bool:
    if "group" not in screen.dims:
        return False
    positions = _positions(screen)
    if positions is not None and N_GROUPS in screen.attrs:
        return sorted(positions) == list(range(screen.attrs[N_GROUPS]))
    counted = screen["n_subjects_in_group"].sum("group")
    return bool((counted >= screen["n_subjects"].fillna(0)).all())
