"""A score test's settings."""

from dataclasses import dataclass, field
from typing import Any

from xmed._core.arguments import plain
from xmed._study.groups import plain_label
from xmed._study.study import AdjustedSettings


@dataclass(frozen=True)
class ScoreSettings(AdjustedSettings):
    reference: Any = field(default=None, kw_only=True)  # a group's label

    def as_arguments(self) -> dict[str, Any]:
        given = None if self.reference is None else plain_label(plain(self.reference))
        return {**super().as_arguments(), "reference": given}
