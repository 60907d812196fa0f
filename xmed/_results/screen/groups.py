"""A screen's groups, which its user may since have sorted or selected."""

import json

import numpy as np
import xarray as xr

_GROUP_ORDER = "group_order"  # as screened, which gave the effects their signs


def order_attribute(labels: np.ndarray) -> dict[str, str]:
    return {_GROUP_ORDER: json.dumps(_as_text(labels))}


def _as_text(labels: np.ndarray) -> list[str]:
    return [str(each) for each in labels.tolist()]


def with_groups_in_order(screen: xr.Dataset) -> xr.Dataset:
    """Undo any sorting of the groups, whose order names the effects' direction."""
    if "group" not in screen.dims:
        return screen
    order, now = json.loads(screen.attrs.get(_GROUP_ORDER, "[]")), _as_text(screen["group"].values)
    if now == order or sorted(now) != sorted(order):
        return screen
    return screen.isel(group=[now.index(each) for each in order])


def has_every_group(screen: xr.Dataset) -> bool:
    if "group" not in screen.dims:
        return False
    if _GROUP_ORDER in screen.attrs:
        return screen.sizes["group"] == len(json.loads(screen.attrs[_GROUP_ORDER]))
    counted = screen["n_subjects_in_group"].sum("group")  # of a screen saved without the order
    return bool((counted >= screen["n_subjects"].fillna(0)).all())
