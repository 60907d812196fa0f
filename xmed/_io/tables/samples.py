"""The variables along a dataset's samples, read as a long table."""

from __future__ import annotations

from dataclasses import dataclass, replace

from xmed._io import chunks as roles
from xmed._io.chunks import Chunk, Wanted
from xmed._io.tables.long import Long


@dataclass(frozen=True)
class Samples(Long):
    """Unless covariates are named, all that is no outcome is kept as one."""

    others: tuple[str, ...] = ()

    def wanted(self) -> Wanted:
        wanted = super().wanted()
        return replace(wanted, optional=tuple(dict.fromkeys((*wanted.optional, *self.others))))

    def _with_roles(self, chunk: Chunk, own: dict[str, str | None]) -> Chunk:
        covariates = {roles.COVARIATE + name: name for name in self.others}
        return super()._with_roles(chunk, own | covariates)
