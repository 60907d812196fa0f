"""Which groups are set against which, and what they are called."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import xarray as xr

from xmed._core.errors import InputError, listed
from xmed._core.scalars import plain
from xmed._study.groups import plain_label, with_value_labels

# In order of preference. A name such as "Placebo BID" counts, but "Controlled release" does not.
_USUAL_REFERENCES = (r"placebo\b.*", r"controls?\b(?!.?release).*", r"false|no|0")


def default_reference(labels: Sequence[Any]) -> int:
    """The position of the group named placebo or control, or that is false or 0; else the first."""
    texts = [str(label).strip().replace("_", " ") for label in labels]
    for pattern in _USUAL_REFERENCES:
        for position, text in enumerate(texts):
            if re.fullmatch(pattern, text, re.IGNORECASE):
                return position
    return 0


def reference_position(reference: Any, labels: Sequence[Any], variable: xr.DataArray) -> int:
    """Where `reference` is among the `labels` of the groups compared.

    It may be the label, the label as text in any case, or the code that a value label stands for.
    """
    wanted = plain_label(plain(reference))
    texts = [str(label) for label in labels]
    if wanted in labels:
        return list(labels).index(wanted)
    for text in (str(wanted), str(with_value_labels([wanted], variable)[0])):
        if text in texts:
            return texts.index(text)
        alike = [at for at, each in enumerate(texts) if each.casefold() == text.casefold()]
        if len(alike) == 1:
            return alike[0]
    raise InputError(
        f"The reference {wanted!r} is not one of the groups compared. Choose from: "
        f"{listed(labels, 30)}."
    )


def pairs_to_compare(n_groups: int, reference: int | None) -> list[tuple[int, int]]:
    """Every pair, or every other group with the reference. An effect is first minus second."""
    if reference is None:
        return list(combinations(range(n_groups), 2))
    return [(other, reference) for other in range(n_groups) if other != reference]
