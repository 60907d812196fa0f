"""The settings of the paper's test."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from xmed._core.errors import InputError, warn
from xmed._med.arithmetic.defaults import Smoothing
from xmed._med.nulls import NULLS, AsymptoticNull, Null
from xmed._study.question import Call, Question
from xmed._study.roles import Roles
from xmed._study.subjects import Subjects

# All other settings decide a resample's curve. Times are weighted only afterwards, and a checkpoint
# knows the strata by their members, whatever their columns are called.
_NOT_IN_CHECKPOINT = {
    *("weighting", "strata", "engine", "n_resamples", "checkpoint"),
    *("seed_given", "adapts", "reads_all_times", "null_rule"),
}


@dataclass(frozen=True)
class MedSettings:
    """None leaves a choice to xmed. Times are in the cohort's unit."""

    bandwidth: tuple[float, ...] | None = None
    kernel: str = "epanechnikov"
    domain: tuple[float, float] | None = None
    grid: int | np.ndarray | None = None
    detrend: bool | None = None
    weighting: str | None = None
    method: str = "permutation"
    strata: Sequence[Hashable] = ()
    noise: str | tuple[float, ...] | dict[Any, float] = "equal"
    engine: str = "sweep"
    n_resamples: int = 999
    seed: int = 0
    checkpoint: str | None = None

    seed_given: bool = False
    # False for a checkpoint of format 1, whose run made no allowance for follow-up or tails.
    adapts: bool = True
    reads_all_times: bool = False  # for a checkpoint before format 3, whatever the domain
    null_rule: str = ""  # why the method was picked, if it is not the usual one

    @classmethod
    def of(cls, call: Call) -> MedSettings:
        own = {each.name: call.options.get(each.name) for each in fields(cls)}
        given: dict[str, Any] = {name: each for name, each in own.items() if each is not None}
        settings = cls(**given, seed=call.options["rng"], seed_given="rng" in call.given)
        if settings.domain and isinstance(settings.grid, np.ndarray):
            (start, stop), slack = settings.domain, 1e-9 * np.ptp(settings.domain)
            if settings.grid[0] < start - slack or settings.grid[-1] > stop + slack:
                raise InputError("The grid reaches outside the domain. Give only one of the two.")
        return settings

    def with_valid_null(
        self, given: Collection[str], roles: Roles, subjects: Subjects, joint: bool = False
    ) -> MedSettings:
        """With a null that holds for these roles, unless one is among the options `given`."""
        settings, obstacle = self, _obstacle_to_permuting(roles, subjects)
        if "method" not in given and (obstacle or (roles.weights_vary and not self.strata)):
            resamples = joint or "n_resamples" in given or "checkpoint" in given
            rule = f"permutation is not exact with {obstacle or 'weights'}"
            settings = replace(
                self, method="bootstrap" if resamples else "asymptotic", null_rule=rule
            )
        settings._require_valid(roles, obstacle)
        if roles.population != "overlap" and not roles.covariates:
            warn("population (--population) changes nothing without covariates in adjust.")
        return settings

    def _require_valid(self, roles: Roles, obstacle: str) -> None:
        if self.strata and obstacle:
            raise InputError(
                f"Strata restrict permutations, which are not valid with {obstacle}. Give the "
                "strata's covariates as adjust (--adjust) instead."
            )
        if self.strata and self.method != "permutation":
            raise InputError(
                f"Strata restrict permutations, and the {self.null_name} does not permute. Use "
                "strata with the permutation test, or give their covariates as adjust (--adjust)."
            )
        if self.method == "permutation" and obstacle:
            within = " To permute within clusters, give them as strata." * (not roles.covariates)
            raise InputError(
                f"Permutation is not valid with {obstacle}. Use method='asymptotic' (--method "
                f"asymptotic) or 'bootstrap', or xmed.score_test (--method score).{within}"
            )
        if roles.covariates and self.detrend is False:
            raise InputError(
                "The shared trend is taken out along with the covariates. Leave out detrend=False "
                "(--no-detrend), or adjust for nothing."
            )

    @property
    def null(self) -> type[Null]:
        return NULLS[self.method]

    @property
    def null_name(self) -> str:
        """In a sentence."""
        return self.method if self.method == "bootstrap" else f"{self.method} test"

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.bandwidth, self.kernel, self.domain, self.grid)

    def of_pair(self, chosen: list[int]) -> MedSettings:
        if not isinstance(self.noise, tuple):
            return self
        return replace(self, noise=tuple(self.noise[at] for at in chosen))

    def to_read(self, question: Question) -> Question:
        """A domain is all that is read, unless it is a single time, which needs its window."""
        is_span = self.domain is not None and self.domain[0] < self.domain[1]
        return question if is_span and not self.reads_all_times else replace(question, domain=None)

    def identity(self) -> dict[str, Any]:
        """The options that a checkpoint must share with the run that resumes it."""
        names = (each.name for each in fields(self) if each.name not in _NOT_IN_CHECKPOINT)
        return {name: _literal(getattr(self, name)) for name in names}

    def keywords(self, call: Call) -> dict[str, Any]:
        """Those of the call, with what xmed has since settled."""
        found = call.keywords() | {"rng": self.seed, "checkpoint": None}
        for name in found.keys() & {each.name for each in fields(self)} - {"strata", "checkpoint"}:
            found[name] = _literal(getattr(self, name))
        if self.null is AsymptoticNull:
            found |= {"n_resamples": None, "rng": None if self.noise == "equal" else self.seed}
        return found


def _obstacle_to_permuting(roles: Roles, subjects: Subjects) -> str:
    if roles.covariates:
        return "covariates"
    if roles.cluster is None or roles.cluster.values is None:
        return ""
    codes = roles.cluster.values.load(0, len(subjects.group))
    known = (subjects.group >= 0) & ~np.isnan(codes)
    codes, group = codes[known].astype(np.int64), subjects.group[known]
    last = np.zeros(roles.cluster.n_levels, group.dtype)
    last[codes] = group
    return "" if (last[codes] == group).all() else "clusters that hold several groups"


def _literal(given: Any) -> Any:
    """As Python and JSON can both write it."""
    if isinstance(given, tuple | list | np.ndarray):
        return [_literal(each) for each in given]
    given = given.item() if isinstance(given, np.generic) else given
    return given if isinstance(given, int | float | str | None) else str(given)
