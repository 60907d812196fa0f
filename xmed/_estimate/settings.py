"""An estimate's settings, checked once on entry."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import xarray as xr

from xmed._cohort import layout
from xmed._core.arguments import plain
from xmed._core.choices import Scale, TermsRule
from xmed._core.errors import InputError
from xmed._study.question import as_names, as_times, one_of
from xmed._study.study import AdjustedSettings


@dataclass(frozen=True)
class EstimateSettings:
    group: Hashable
    exposure: Hashable
    groups: Sequence[Any] | None
    reference: Any
    adjust: Sequence[Hashable]
    baseline: Hashable
    cluster: Hashable
    domain: tuple[float, float] | None
    at: list[float] | None
    scale: str
    confidence: float
    terms: str

    @classmethod
    def checked(
        cls,
        cohort: xr.Dataset,
        *,
        group: Hashable = None,
        exposure: Hashable = None,
        groups: Sequence[Any] | None = None,
        reference: Any = None,
        adjust: Any = None,
        baseline: Any = None,
        cluster: Any = None,
        domain: Any = None,
        at: Any = None,
        scale: Any = "linear",
        confidence: Any = 0.95,
        terms: Any = "auto",
    ) -> EstimateSettings:
        if (group is None) == (exposure is None):
            raise InputError(
                "Give either group (--group), to compare groups, or exposure (--exposure), for "
                "the effect of one unit of an amount."
            )
        if exposure is not None:
            layout.require_name(exposure, "covariate")
            if reference is not None or groups is not None:
                raise InputError("An exposure is an amount, so it has no reference and no groups.")
            others = [*as_names([] if adjust is None else adjust), cluster, baseline]
            if str(exposure) in [str(name) for name in others if name is not None]:
                raise InputError(f"{exposure!r} is the exposure, so it cannot also be allowed for.")
        if (
            isinstance(confidence, bool)
            or not isinstance(confidence, Real)
            or not 0.5 <= float(confidence) < 1
        ):
            raise InputError(
                f"confidence must be from 0.5 to below 1, such as 0.95, not {confidence!r}."
            )
        compared = exposure if group is None else group
        if baseline is not None and str(baseline) == str(compared):
            raise InputError(f"{group!r} gives the groups, so it cannot also be the baseline.")
        shared = AdjustedSettings.checked(cohort, compared, adjust, cluster, domain)
        time = cohort.variables[layout.TIME].attrs
        times = None if at is None else sorted(set(as_times(plain(at), time, "time in at")))
        return cls(
            group,
            exposure,
            groups,
            reference,
            shared.adjust,
            baseline,
            shared.cluster,
            shared.domain,
            times or None,
            one_of("scale", Scale)(scale, time),
            float(confidence),
            one_of("choice of terms", TermsRule)(terms, time),
        )

    @property
    def compared(self) -> Hashable:
        """The name of the group or of the exposure."""
        return self.exposure if self.group is None else self.group

    def as_arguments(self) -> dict[str, Any]:
        """The keywords that give these settings again."""
        names = ("group", "exposure", "baseline", "cluster")
        given = {name: getattr(self, name) for name in names}
        return {
            **{name: None if each is None else str(each) for name, each in given.items()},
            "reference": plain(self.reference),
            "adjust": [str(name) for name in self.adjust] or None,
            **{
                name: getattr(self, name)
                for name in ("domain", "at", "scale", "confidence", "terms")
            },
        }
