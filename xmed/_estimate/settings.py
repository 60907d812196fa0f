"""An estimate's settings."""

from __future__ import annotations

from dataclasses import dataclass

from xmed._estimate.scale import SCALES, Scale
from xmed._study.options import OPTIONS
from xmed._study.question import Call
from xmed._study.roles import LARGEST_TO_MULTIPLY, Demands

DEMANDS = Demands(
    largest=LARGEST_TO_MULTIPLY,
    changing=True,
    reference=True,
    one_outcome="An estimate takes one outcome. For several one by one, use xmed.screen with "
    "method='estimate' (xmed screen --method estimate).",
)


@dataclass(frozen=True)
class EstimateSettings:
    at: list[float] | None
    scale: Scale
    confidence: float
    terms: str

    @classmethod
    def of(cls, call: Call) -> EstimateSettings:
        options = call.options
        confidence = options.get("confidence", OPTIONS["confidence"].default)
        return cls(options["at"], SCALES[options["scale"]], confidence, options["terms"])
