"""Carry out the marginal energy distance test, or the energy test of whole curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmed._cohort.layout import find_covariate
from xmed._core.errors import InputError, NotTestableError, listed
from xmed._core.jobs import Runner
from xmed._med.adjustment import Adjustment, less_the_shared_fit, quantile_differences
from xmed._med.arithmetic.checks import Outliers
from xmed._med.arithmetic.defaults import Coverage, make_plan
from xmed._med.arithmetic.differences import QuantileDifferences, ValueScale
from xmed._med.arithmetic.inference import NullCurves
from xmed._med.arithmetic.noise import Noise, variances_to_add
from xmed._med.arithmetic.records import Sample
from xmed._med.arithmetic.shared_fit import SharedModel
from xmed._med.arithmetic.whole_curves import on_common_times, whole_curves
from xmed._med.cautions import require_clusters
from xmed._med.checkpoint import Checkpoint, describe_adjustment, describe_run, open_checkpoint
from xmed._med.design import (
    Approach,
    choose_approach,
    design_of,
    outliers_of,
    plan_of_pair,
    require_testable,
    trend_of_pair,
)
from xmed._med.engines.windows import Plan
from xmed._med.passes import PreparedTest
from xmed._med.readings import (
    DEMANDS,
    Changes,
    Pair,
    Readings,
    carriers_if_few,
    estimate_noise,
    extract,
    records_of,
)
from xmed._med.settings import MedSettings
from xmed._study.cautions import INFORMATIVE_VISITS, earlier_biases
from xmed._study.columns import Workspace
from xmed._study.groups import pairs_to_compare, with_value_labels
from xmed._study.outcomes import Outcome
from xmed._study.question import Call
from xmed._study.roles import Roles
from xmed._study.selection import Selection
from xmed._study.study import Study, studying
from xmed._study.subjects import Subjects


@dataclass(frozen=True)
class PairFindings:
    first: int
    second: int
    statistic: float = np.nan
    effect_size: float = np.nan
    pvalue: float = np.nan
    domain_start: float = np.nan
    domain_stop: float = np.nan
    reason: str = ""  # for which it could not be compared


class Crude(NamedTuple):
    """The same subjects' answers, with no covariates or weights."""

    log10_pvalue: float
    effect_size: float
    differences: QuantileDifferences | None


@dataclass(frozen=True)
class MedFindings:
    outcomes: Sequence[Outcome]
    subjects: Subjects
    roles: Roles
    readings: Readings
    settings: MedSettings
    approach: Approach
    null: NullCurves
    pairs: list[PairFindings]
    coverage: Coverage | None = None  # None for whole curves, which have no windows
    quantiles: np.ndarray | None = None
    noise: list[Noise] | None = None
    outliers: list[Outliers] = field(default_factory=list)
    carriers: int = 0  # if the outcome is rare
    selection: Selection | None = None
    adjustment: Adjustment | None = None
    differences: QuantileDifferences | None = None
    crude: Crude | None = None


def compare_pairs(
    roles: Roles, compare: Callable[[list[int], str], tuple[NullCurves, Plan]]
) -> list[PairFindings]:
    """`compare(the two groups, their part of a checkpoint)` for each pair of three or more."""
    found, n_groups = [], len(roles.labels)
    for first, second in pairs_to_compare(n_groups, roles.reference) if n_groups > 2 else ():
        chosen = sorted([first, second])
        try:
            null, plan = compare(chosen, "pair{}v{}".format(*chosen))
            answers = float(null.statistics[0]), null.effect_size, null.pvalue()[0]
        except NotTestableError as error:
            found.append(PairFindings(first, second, reason=str(error)))
        else:
            found.append(PairFindings(first, second, *answers, plan.grid[0], plan.grid[-1]))
    return found


@dataclass(frozen=True)
class PreparedStudy:
    """A selection on its way to a test: weighted, with its plan, and with its values to compare."""

    study: Study
    selection: Selection
    adjustment: Adjustment | None
    readings: Readings  # with the values as they were measured
    sample: Sample
    carriers: int
    approach: Approach
    noise: list[Noise] | None
    shown: Readings  # with any noise added
    test: PreparedTest

    @classmethod
    def of(
        cls,
        study: Study,
        selection: Selection,
        settings: MedSettings,
        checkpoint: Checkpoint | None = None,
    ) -> PreparedStudy:
        """The selection's readings are discarded, and its subjects kept."""
        roles, runner, changes = study.roles, study.runner, Changes(study.runner, study.scratch)
        selection.require_comparable(listed(each.name for each in study.outcomes), roles)
        adjustment = None
        if roles.adjusts:
            key = "adjustment", study.key_of(selection)
            adjustment = study.once(key, partial(Adjustment.of, study, selection))
        propensity = adjustment.propensity if adjustment else None
        readings, sample = extract(study, selection, propensity, settings.method == "permutation")
        require_clusters(readings, roles)
        carriers = carriers_if_few(selection, sample, runner)
        study.scratch.discard([array for block in selection.blocks for array in block.readings])
        approach = choose_approach(readings, sample, settings, bool(propensity), runner)
        noise = _noise_of(readings, sample, settings, runner)
        added = np.zeros(1) if noise is None else variances_to_add(noise)
        shown = changes.augmented(readings, added, settings.seed)
        if propensity and approach.trend:
            model = SharedModel.of(propensity, approach.trend, sample, readings.groups.subjects)
            compared = less_the_shared_fit(shown, model, study, selection)
        else:
            compared = changes.standardised(shown, approach.trend)
        if checkpoint:
            hashed = readings if settings.adapts else changes.standardised(readings)
            run = describe_run(hashed, approach, settings, runner)
            checkpoint.claim(run | describe_adjustment(compared, runner))
        test = PreparedTest.of(compared, approach.plan, settings, study.work)
        return cls(
            study, selection, adjustment, readings, sample, carriers, approach, noise, shown, test
        )

    def with_earlier_visits(self) -> PreparedStudy:
        if INFORMATIVE_VISITS not in earlier_biases(self.study, self.selection):
            return self
        return replace(self, approach=replace(self.approach, informative_visits=True))

    def quantile_differences(self) -> QuantileDifferences | None:
        if self.readings.n_outcomes > 1:
            return None
        places, plan = self.approach.plan.coarse()
        if (scale := ValueScale.of(self.sample, plan, self.approach.trend)) is None:
            return None
        filled = self.test.coverage.subjects[:, places].min(axis=0) >= 2
        propensity = self.adjustment.propensity if self.adjustment else None
        return quantile_differences(
            self.shown, scale, filled, propensity, self.study, self.selection
        )

    def discard(self) -> None:
        self.study.scratch.discard([*self.readings.blocks, *self.shown.blocks, *self.test.arrays])

    def of_pair(
        self, checkpoint: Checkpoint | None, chosen: list[int], part: str
    ) -> tuple[NullCurves, Plan]:
        """Among the pair's own subjects, so that other groups' values cannot affect it."""
        study, settings = self.study, self.test.settings
        if self.readings.is_plain:
            return self._of_plain_pair(checkpoint, chosen, part)
        own = PreparedStudy.of(
            pair := study.of_pair(*chosen), pair.select(), settings.of_pair(chosen)
        )
        null = own.test.null_curves(checkpoint, part)
        own.discard()
        return null, own.approach.plan

    def _of_plain_pair(
        self, checkpoint: Checkpoint | None, chosen: list[int], part: str
    ) -> tuple[NullCurves, Plan]:
        """With no weights to fit, its readings are taken from everyone's."""
        study, readings, approach, noise = self.study, self.readings, self.approach, self.noise
        settings, runner = self.test.settings, study.runner
        changes = Changes(runner, study.scratch)
        pair = Pair.of(readings, study.subjects, chosen, runner, study.scratch)
        plan = plan_of_pair(approach, chosen, readings, self.sample, settings, runner)
        copies, slabs = [], None
        if noise is None and approach.trend is None:
            own, slabs = pair.readings(self.test.readings), self.test.slabs_of(pair, plan)
        else:
            raw = noisy = pair.readings(readings)
            trend = None if approach.trend is None else trend_of_pair(raw, plan, runner)
            if noise is not None:  # a pair is evened out to the noisier of its two
                variances = variances_to_add([noise[index] for index in chosen])
                noisy = changes.augmented(raw, variances, settings.seed)
            own, copies = changes.standardised(noisy, trend), raw.blocks + noisy.blocks
            # Checkpoints may hold resamples from when pairs shared one trend, which was wrong.
            part += "-own-trend" * (trend is not None)
        require_testable(own, plan, settings)
        between = PreparedTest.of(own, plan, settings, study.work, slabs)
        null = between.null_curves(checkpoint, part)
        study.scratch.discard([*copies, *between.arrays, pair.numbers])
        return null, plan


def run_med_test(call: Call) -> MedFindings:
    checkpoint, settings = open_checkpoint(MedSettings.of(call))
    with studying(call.cohort, settings.to_read(call.question), DEMANDS) as study:
        outcomes, subjects, roles = study.outcomes, study.subjects, study.roles
        settings = settings.with_valid_null(call.given, roles, subjects, len(outcomes) > 1)
        if len(outcomes) > 1:
            _require_joint_settings(settings, roles)
        variable = find_covariate(call.cohort, call.question.group)
        settings = _with_listed_noise(settings, subjects.labels, variable)
        found = PreparedStudy.of(study, study.select(), settings, checkpoint).with_earlier_visits()
        null = found.test.null_curves(checkpoint)
        findings = MedFindings(
            outcomes,
            subjects,
            roles,
            found.readings,
            settings,
            found.approach,
            null,
            compare_pairs(roles, partial(found.of_pair, checkpoint)),
            found.test.coverage,
            found.test.quantile_curves(found.shown, study.work),
            found.noise,
            outliers_of(found.readings, found.sample, found.approach.plan, study.runner),
            found.carriers,
            found.selection,
            found.adjustment,
            found.quantile_differences(),
        )
        if not roles.adjusts or len(outcomes) > 1:
            return findings
        found.discard()
        return replace(findings, crude=_crude(study, settings))


def _crude(study: Study, settings: MedSettings) -> Crude | None:
    """Always by the asymptotic null, which holds for any groups and costs least."""
    settings = replace(settings, method="asymptotic", engine="sweep")
    try:
        found = PreparedStudy.of(*study.crude(study.select()), settings)
        null = found.test.null_curves()
        return Crude(null.log10_pvalue, null.effect_size, found.quantile_differences())
    except NotTestableError:
        return None


def _require_joint_settings(settings: MedSettings, roles: Roles) -> None:
    if settings.method == "asymptotic":
        raise InputError(
            "The asymptotic test takes one outcome. For several at once, use method='bootstrap' "
            "(--method bootstrap), or test them one by one with xmed.screen."
        )
    if any(each.values is None for each in roles.covariates):
        raise InputError(
            "Several outcomes at once have no single baseline. Store each one's as a covariate "
            "and adjust for those, or test them one by one with xmed.screen."
        )
    if settings.engine != "pairs":
        raise InputError(
            "Several outcomes at once need engine='pairs' (--engine pairs), whose time grows "
            "with the square of the cohort. To test them one by one, use xmed.screen."
        )
    if settings.noise != "equal":
        raise InputError("Noise can be evened out for one outcome only. Test them one by one.")


def _with_listed_noise(
    settings: MedSettings, labels: list[Any], variable: xr.DataArray
) -> MedSettings:
    """Known variances, in the order of the groups."""
    noise = settings.noise
    if isinstance(noise, dict):
        names = with_value_labels(list(noise), variable)
        by_label = {**dict(zip(names, noise.values(), strict=True)), **noise}
        noise = tuple(by_label[label] for label in labels if label in by_label)
    if not isinstance(noise, str) and len(noise) != len(labels):
        raise InputError(f"noise needs a variance, one for each of the groups {listed(labels)}.")
    return replace(settings, noise=noise)


def _noise_of(
    readings: Readings, sample: Sample, settings: MedSettings, runner: Runner
) -> list[Noise] | None:
    if settings.noise == "augment":
        return estimate_noise(readings, sample, runner, with_spread=settings.adapts)
    return None if settings.noise == "equal" else [Noise(float(each)) for each in settings.noise]


# --- The energy test of whole curves: the pairs engine, with each curve as one vector reading.


def run_energy_test(call: Call) -> MedFindings:
    checkpoint, settings = open_checkpoint(replace(MedSettings.of(call), engine="pairs"))
    smooth = settings.bandwidth is not None

    with studying(call.cohort, call.question, DEMANDS) as study:
        outcomes, subjects = study.outcomes, study.subjects
        work, runner, scratch = study.work, study.runner, study.scratch
        readings, sample = records_of(study, study.select())
        plan = _plan(readings, sample, settings, work)
        approach = Approach(plan, design_of(readings, sample, plan, runner))
        curves = readings.changed(runner, scratch, "curves", whole_curves, plan, smooth)
        curves = replace(curves, counts=[np.ones(len(block), np.int32) for block in curves.blocks])

        def compare(curves: Readings, part: str) -> NullCurves:
            # All at one time, the estimator is the U-statistic of the energy distance.
            one_time = Plan(np.zeros(1), np.ones(len(curves.groups)), plan.kernel)
            require_testable(curves, one_time, settings)
            if checkpoint and part == "test":
                run = describe_run(readings, approach, settings, runner)
                checkpoint.claim({**run, "method": "whole curves", "presmoothing": smooth})
            return PreparedTest.of(curves, one_time, settings, work).null_curves(checkpoint, part)

        def compare_pair(chosen: list[int], part: str) -> tuple[NullCurves, Plan]:
            own = Pair.of(curves, subjects, chosen, runner, scratch).readings(curves)
            null = compare(own, part)
            scratch.discard(own.blocks)
            return null, plan

        null = compare(curves, "test")
        pairs = compare_pairs(study.roles, compare_pair)
        return MedFindings(
            outcomes, subjects, study.roles, readings, settings, approach, null, pairs
        )


def _plan(readings: Readings, sample: Sample, settings: MedSettings, work: Workspace) -> Plan:
    """The curves' own times if they share them, and else a grid to smooth them onto."""
    first = readings.blocks[0].part(0, readings.counts[0][0])
    times = np.unique(first.load()["time"])
    sizes, asked = readings.groups.subjects, settings.smoothing
    if asked.bandwidth is None:
        return Plan(times, np.ones(len(sizes)), asked.kernel, "the common times", "none")
    if all(readings.map(work.runner, "common-times", _shares_times, times)):
        plan = make_plan(replace(asked, grid=times), sample, sizes)
        return replace(plan, domain_rule="the common times")
    return make_plan(asked, sample, sizes)


def _shares_times(records: np.ndarray, times: np.ndarray) -> bool:
    return on_common_times(records, times) is not None
