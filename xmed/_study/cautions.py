"""The cautions that any method may give."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xmed._core.jobs import Runner
from xmed._study.arithmetic.biases import (
    BASELINE_FALSE_ALARMS,
    VISITS_FALSE_ALARMS,
    NextVisits,
    baseline_pvalues,
)
from xmed._study.roles import BASELINE
from xmed._study.sample import SampledSubjects
from xmed._study.selection import Selection, StoredBlock
from xmed._study.study import Study

_FEWEST_EXPECTED = 5  # carriers in the smallest group, as for a chi-squared test of counts


@dataclass(frozen=True)
class Caution:
    """A reason to doubt a result. A method declares each once, and adds the particulars."""

    kind: str  # as a screen's `caution` column has it
    brief: str = ""  # follows "For 3 of 80 outcomes" in a screen
    particulars: str = ""  # the warning for one outcome, if it says more
    false_alarms: float = 0.0  # if it comes of a test: how often it does so by chance

    def saying(self, particulars: str) -> Caution:
        return replace(self, particulars=particulars)

    @property
    def sentence(self) -> str:
        """The warning for one outcome."""
        return self.particulars or self.brief[0].upper() + self.brief[1:]


def one_of_each(cautions: Iterable[Caution]) -> list[Caution]:
    """The last of each kind, in the place of the first."""
    return list({each.kind: each for each in cautions}.values())


RARE_LEVELS = Caution(
    "rare levels", "many subjects are at rare levels of a covariate, which count as one."
)


# --- What the selection found of the baseline and the covariates.

_MANY_BLANK = 0.15  # of the readings
_NEARLY = 0.02  # of the readings' standard deviation, as when a baseline is rounded
_FEWEST_COPIES, _FIRST_LOOK = 15, 40  # subjects
_EARLY_VISITS = 3

ONE_BASELINE = Caution(
    "one baseline",
    "the baseline is the same for everyone, so it adjusts for nothing. If the outcome is a change, "
    "name the column of the values that it is from, with baseline (--baseline).",
)
BASELINE_VISIT = Caution("baseline visit", "a visit that equals the baseline was left out.")
COPIED_VISIT = Caution("copied visit", "a visit's readings equal a covariate, as a baseline's do.")
BLANKS = Caution("blanks", "many readings were left out, as a column of the model is blank there.")
CARRIED = Caution("carried covariate", "a covariate's last value stands in for its many blanks.")


def selection_cautions(selection: Selection) -> list[Caution]:
    own, times = selection.baselines, ", ".join(f"{each:g}" for each in selection.baseline_visits)
    found = [ONE_BASELINE] if own and own.low == own.high else []
    if times:
        said = f"At time {times}, every reading equals its baseline, so only later ones are used."
        found.append(BASELINE_VISIT.saying(said))
    if selection.n_carried:
        found.append(
            CARRIED.saying(
                f"A covariate is blank at {selection.n_carried:,} readings, as if it were not "
                "asked at every visit, so its last value stands in. If that is wrong, fill it in, "
                "or keep to the rows that have it with where (--where) as they are read."
            )
        )
    n_blank = selection.n_without[0]
    if n_blank > _MANY_BLANK * (n_blank + selection.groups.readings.sum()):
        found.append(
            BLANKS.saying(
                f"{n_blank:,} readings were left out because a column that the model needs is "
                "blank there. If it was not asked at every visit, fill in its last value."
            )
        )
    return found


def copied_visit(
    times: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
    covariates: Iterable[tuple[str, np.ndarray]],
) -> tuple[float, str] | None:
    """An early time, and the covariate that nearly all readings equal then, but not at others.

    `counts` and the covariates are [subject]. Some outcomes seldom change, so such a visit is only
    warned of.
    """
    for name, own in covariates:
        first = own[:_FIRST_LOOK].repeat(counts[:_FIRST_LOOK])  # a screen does this very often
        some = values[: len(first)]
        n_near = np.count_nonzero(abs(some - first) <= _NEARLY * (some.max() - some.min()) / 3)
        if 2 * n_near < min(len(own), _FIRST_LOOK):
            continue
        same = abs(values - own.repeat(counts)) <= _NEARLY * values.std()
        for time in np.unique(times)[:_EARLY_VISITS]:
            then = times == time
            if _FEWEST_COPIES <= then.sum() < len(then) and np.ptp(values[then]):
                changed, others = 1 - same[then].mean(), 1 - same[~then].mean()
                if changed <= 0.05 and others >= 5 * changed + 0.15:
                    return float(time), name
    return None


def copied_visit_caution(time: str, name: str) -> Caution:
    return COPIED_VISIT.saying(
        f"At time {time}, nearly every reading equals {name!r}. If that visit is the baseline, it "
        "dilutes the effect: keep to later times with domain (--domain)."
    )


# --- Two ways in which a comparison of the readings that were taken can mislead.

INFORMATIVE_VISITS = Caution(
    "informative visits",
    "dropout or the time of the next visit depends on earlier values, and the groups differ in "
    "that. The test compares the readings that were taken, so this can create a difference or "
    "hide one. Use xmed estimate (xmed.estimate), whose model allows for visits that follow "
    "the recorded values.",
    false_alarms=VISITS_FALSE_ALARMS,
)
BASELINES_DIFFER = Caution(
    "baselines differ",
    "the baseline differs between the groups, by more than is usual after randomisation. "
    "Adjusting for it compares subjects who started at the same value, and they drift back "
    "towards their own group's mean. So a difference need not mean that either group changed. To "
    "ask whether the gap changes over time, do not adjust for baseline, and read the course.",
    false_alarms=BASELINE_FALSE_ALARMS,
)
BIASES = INFORMATIVE_VISITS, BASELINES_DIFFER


def biases_of(study: Study, selection: Selection, sample: SampledSubjects) -> list[Caution]:
    def next_visits() -> NextVisits | None:
        subject = np.arange(len(sample.visits)).repeat(sample.visits)
        return NextVisits.of(sample.times, subject, sample.group[subject])

    following = study.once(("next visits", study.key_of(selection)), next_visits)
    found = []
    if following and following.differ_in_dependence(sample.values[None])[0]:
        found.append(INFORMATIVE_VISITS)
    rows = [
        at
        for at, each in enumerate(study.roles.covariates)
        if each.name.casefold() == BASELINE and each.kind == "number"
    ]
    found += baselines_caution(sample.covariates[rows], sample.group, sample.cluster)
    numbers = (
        (study.roles.called(each), column)
        for each, column in zip(study.roles.covariates, sample.covariates, strict=True)
        if each.kind == "number"
    )
    if copied := copied_visit(sample.times, sample.values, sample.visits, numbers):
        found.append(copied_visit_caution(f"{copied[0]:g}", copied[1]))
    return found + selection_cautions(selection)


def earlier_biases(study: Study, selection: Selection) -> list[Caution]:
    """Who is seen within a domain may depend on the values before it, so check those too."""
    if study.domain is None or not selection.n_outside.any():
        return []
    study = replace(study, domain=(-np.inf, study.domain[1]))
    up_to_end = study.select()
    biases = biases_of(study, up_to_end, study.sample(up_to_end))
    study.scratch.discard(up_to_end.arrays)
    return biases


def visits_are_informative(
    times: np.ndarray,
    values: np.ndarray,
    subject: np.ndarray,
    group: np.ndarray,
    stop: float = np.inf,
) -> np.ndarray:
    """[outcome] of bool. `values` is [outcome, reading], and the others are [reading]."""
    following = NextVisits.of(times, subject, group, stop)
    if following is None:
        return np.zeros(len(values), bool)
    return following.differ_in_dependence(values)


def baselines_caution(
    baselines: np.ndarray, group: np.ndarray, cluster: np.ndarray | None
) -> list[Caution]:
    """`baselines` is [covariate, subject], of those that are adjusted for."""
    if len(baselines) and baseline_pvalues(baselines, group, cluster).min() < BASELINE_FALSE_ALARMS:
        return [BASELINES_DIFFER]
    return []


# --- An outcome that has one value, such as zero, in all but a few subjects: its carriers.

RARE_OUTCOME = Caution(
    "rare outcome",
    "few subjects ever depart from one value, so p-values are rough and intervals may be much "
    "too short. Leave such outcomes out, or if the groups were followed alike, use the "
    "permutation test (--method permutation).",
)


def few_carriers(selection: Selection, one_each: np.ndarray, runner: Runner) -> int:
    """Their number if it is too small, else 0. `one_each` is a reading of each sampled subject."""
    if one_each[0] != one_each[-1] and not (one_each[1:] == one_each[:-1]).any():
        return 0  # around a ring, a value that most have would have to lie next to itself
    usual = np.partition(one_each, len(one_each) // 2)[len(one_each) // 2]
    if 2 * np.count_nonzero(one_each == usual) <= len(one_each):
        return 0
    carriers = sum(runner.map("carriers", _count_carriers, selection.blocks, usual))
    sizes = selection.groups.subjects
    n = sizes.sum()
    return carriers if 2 * carriers < n and carriers * sizes.min() < _FEWEST_EXPECTED * n else 0


def rarity_caution(
    outcome: str,
    selection: Selection,
    one_each: np.ndarray,
    runner: Runner,
    can_permute: bool = True,
) -> list[Caution]:
    """Of the methods whose p-values come from a formula."""
    if not (carriers := few_carriers(selection, one_each, runner)):
        return []
    return [
        RARE_OUTCOME.saying(
            f"{all_but(outcome, carriers, selection.groups.subjects.sum())}, so the p-value is "
            "rough and the interval may be much too short."
            + " If the groups were followed alike, the permutation test, med_test (--method "
            "permutation), allows for that." * can_permute
        )
    ]


def all_but(outcome: str, carriers: int, n_subjects: int) -> str:
    return (
        f"{outcome!r} has one value throughout in all but {carriers:,} of {n_subjects:,} subjects"
    )


def _count_carriers(block: StoredBlock, usual: float) -> int:
    counts = block.subjects.load()["count"]
    owners = np.repeat(np.arange(len(counts)), counts)
    is_usual = np.isclose(block.values.load(), usual, 1e-12, 0)  # it may come back from a logarithm
    return len(np.unique(owners[~is_usual]))
