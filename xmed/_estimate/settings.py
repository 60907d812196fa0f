"""An estimate's settings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._cohort.calendars import date_texts, is_dated
from xmed._cohort.layout import TIME
from xmed._core.errors import InputError
from xmed._estimate.scale import LOG, RATE, SCALES, Scale
from xmed._study.options import EACH, OPTIONS
from xmed._study.question import Call
from xmed._study.roles import LARGEST_TO_MULTIPLY, Demands

_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
DEMANDS = Demands(
    largest=LARGEST_TO_MULTIPLY,
    changing=True,
    reference=True,
    whole_sets=True,
    one_outcome="An estimate takes one outcome. For several one by one, use xmed.screen with "
    "method='estimate' (xmed screen --method estimate).",
)


@dataclass(frozen=True)
class EstimateSettings:
    at: list[float] | None
    scale: Scale
    confidence: float
    terms: str
    threshold: str  # as in ">= 7"; empty for none
    course: str
    each_time: bool = False
    clock: tuple[str, str] = ("", "")  # the times' units and origin
    in_screen: bool = False  # which shows no means, and no time but that of `at`
    over: list[float] | None = None  # the times of the average and the slope, if not its own

    @classmethod
    def of(cls, call: Call) -> EstimateSettings:
        options = call.options
        confidence = options.get("confidence", OPTIONS["confidence"].default)
        scale, threshold = SCALES[options["scale"]], options["threshold"] or ""
        if options["offset"] is not None and scale != RATE:
            raise InputError(
                "An offset is the time at risk of a count. Give scale='rate' (--scale rate)."
            )
        if threshold and scale in (LOG, RATE):
            raise InputError(
                "A threshold gives 0s and 1s. Give scale (--scale) as linear, odds or risk."
            )
        if scale.link and call.question.population != "overlap":
            raise InputError(
                f"An adjusted {scale.measure} is among like subjects, and is not averaged over a "
                "population. Leave out population (--population), or use the linear scale."
            )
        if each_time := options["at"] == EACH:
            _require_plain_differences(call, scale)
        rest = scale, confidence, options["terms"], threshold, options["course"], each_time
        time = call.cohort.variables[TIME].attrs
        clock = str(time.get("units", "")), str(time.get("origin", ""))
        return cls(None if each_time else options["at"], *rest, clock)

    def texts(self, *times: float) -> list[str]:
        """The times for a message: as dates, if that is what they are."""
        if is_dated(*self.clock) and np.isfinite(times).all():
            return date_texts(times, *self.clock)
        return [f"{time:g}" for time in times]

    def to_model(self, values: np.ndarray) -> np.ndarray:
        if not self.threshold:
            return self.scale.transform(values)
        sign, text = self.threshold.split()
        with np.errstate(over="ignore"):  # 6.1 in single precision is still 6.1
            values = np.where(values == np.float32(text), float(text), values)
        return 1.0 * _COMPARISONS[sign](values, float(text))


def _require_plain_differences(call: Call, scale: Scale) -> None:
    refused = {
        "scale": scale.link is not None,
        "course": call.options["course"] != "auto",
        "population": call.question.population != "overlap",
        "by": call.question.by is not None,
    }
    for name in (name for name in refused if refused[name]):
        raise InputError(
            f"{name}={call.options[name]!r} (--{name}) does not go with at='each' (--at each). "
            "Leave one out, or take a single time T with domain=(T, T) (--domain T,T)."
        )
