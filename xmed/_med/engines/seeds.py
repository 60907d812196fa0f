"""The seed of a run."""

from typing import Any

import numpy as np

from xmed._core.errors import InputError


def seed_from(rng: Any) -> int:
    """A whole number to record, from anything that seeds a NumPy generator."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**48))
    except (TypeError, ValueError):
        raise InputError(
            f"The seed (rng) must be a whole number of at least 0 or a Generator, not {rng!r}."
        ) from None
