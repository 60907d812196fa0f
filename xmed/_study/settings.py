"""The settings that say which readings and covariates a method gets, checked once on entry."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import xarray as xr

from xmed._cohort import layout
from xmed._core.errors import InputError
from xmed._core.scalars import plain
from xmed._core.scratch import Scratch
from xmed._study import checks
from xmed._study.adjustment import Adjustment
from xmed._study.baseline import carried_baseline
from xmed._study.selection import LARGEST_FLOAT


@dataclass(frozen=True)
class AdjustedSettings:
    adjust: Sequence[Hashable] = ()
    cluster: Hashable = None
    domain: tuple[float, float] | None = None
    largest: float = field(default=LARGEST_FLOAT, kw_only=True)  # of the times and values
    # Variables along `obs` that go with the readings, such as covariates that change.
    carried: tuple[Hashable, ...] = field(default=(), kw_only=True)
    baseline: Hashable = field(default=None, kw_only=True)  # the column that holds it

    @classmethod
    def checked(
        cls, cohort: xr.Dataset, group: Hashable, adjust: Any, cluster: Any, domain: Any
    ) -> Self:
        layout.checked_rowsize(cohort)
        names = [] if adjust is None else checks.as_names(adjust)
        for name in (group, *names):
            layout.require_name(name, "covariate")
        if not isinstance(cluster, Hashable):
            raise InputError(
                "cluster takes the name of one covariate. Of nested clusters, give the outermost."
            )
        for option, given in (("adjust", names), ("cluster", [cluster])):
            if str(group) in [str(name) for name in given if name is not None]:
                raise InputError(f"{group!r} gives the groups, so it cannot also be in {option}.")
        time = cohort.variables[layout.TIME].attrs
        span = None if domain is None else checks.checked_domain(plain(domain), time)
        return cls(list(dict.fromkeys(names)), cluster, span)

    def with_baseline(self, cohort: xr.Dataset, baseline: Any) -> Self:
        """Call it once nothing more is to be carried, since the baseline must come last."""
        carried = (*self.carried, *carried_baseline(cohort, baseline))
        return replace(self, baseline=baseline, carried=carried)

    def adjustment(self, cohort: xr.Dataset, scratch: Scratch) -> Adjustment:
        return Adjustment.of(cohort, self.adjust, self.cluster, scratch, self.baseline)

    def scratch_bytes(self, n_readings: int, n_subjects: int) -> int:
        """Readings and their bins; covariates twice; and scores, if clusters must gather them."""
        each = (
            32
            + 16 * (len(self.adjust) + (self.baseline is not None))
            + 700 * (self.cluster is not None)
        )
        return 24 * n_readings + each * n_subjects

    def as_arguments(self) -> dict[str, Any]:
        """The keywords that give these settings again."""
        return {
            "adjust": [str(name) for name in self.adjust] or None,
            "baseline": None if self.baseline is None else str(self.baseline),
            "cluster": None if self.cluster is None else str(self.cluster),
            "domain": self.domain,
        }
