"""A screen as users call it. It imports its machinery when it is first called."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import xarray as xr

from xmed._api.opening import method_called
from xmed._cohort.crossover import as_crossover
from xmed._core.arguments import Duration, Label, Name, Names, Seed, Time, Times, Whole, plain
from xmed._core.choices import (
    Course,
    Kernel,
    KernelAlias,
    MethodName,
    Population,
    ScaleName,
    TermsRule,
    TimeWeighting,
)
from xmed._core.errors import InputError
from xmed._report.result import finished
from xmed._screen.table import shaped
from xmed._study.options import (
    OPTIONS,
    USUAL_METHOD,
    is_given,
    method_for,
    offer_in_screen,
    one_of,
    refuse_other_options,
)
from xmed._study.question import Call, rereadable


def screen(
    cohort: xr.Dataset,
    values: Names | None = None,
    group: Name = None,
    *,
    groups: Sequence[Label] | None = None,
    where: str | Sequence[str] | None = None,
    min_subjects: Whole = 4,
    bandwidth: Duration | Sequence[Duration] | None = None,
    kernel: Kernel | KernelAlias = "epanechnikov",
    domain: Sequence[Time] | None = None,
    grid: Whole | Times | None = None,
    detrend: bool | None = None,
    weighting: TimeWeighting | None = None,
    n_resamples: Whole | None = None,
    rng: Seed | None = None,
    method: MethodName = USUAL_METHOD,
    strata: Names | None = None,
    adjust: Names | None = None,
    cluster: Name | None = None,
    baseline: Name = None,
    reference: Label | None = None,
    categorical: Names | None = None,
    exposure: Name = None,
    at: Time | None = None,
    scale: ScaleName = "linear",
    terms: TermsRule = "auto",
    weights: Name = None,
    population: Population = "overlap",
    checkpoint: str | os.PathLike[str] | None = None,
    offset: Name = None,
    threshold: str | None = None,
    course: Course = "auto",
    paired: bool = True,
) -> xr.Dataset:
    """Run `med_test`, `score_test` or `estimate` on many outcomes, and adjust for their number.

    Each outcome is tested among the subjects who have it. Resampling stops early once it is plain
    that a p-value is not small. Arguments that are not listed here are those of the test.

    Args:
        values: The outcomes or event codes, or patterns such as "lab_*". Default: all of them.
        group: The covariate that gives each subject's group. Required, unless `exposure` is.
        min_subjects: Outcomes that fewer subjects have are listed but not tested.
        n_resamples: The most resamples for one outcome. Default: 40 for each outcome, and at
            least 999.
        method: "permutation", "bootstrap" or "asymptotic" for `med_test`, "score" for `score_test`
            or "estimate" for `estimate`.
            Each takes only its own options. If it is left out,
            `adjust`, `baseline`, `cluster` or `reference` chooses the score test, and an option
            that only `estimate` has chooses that. The attribute `method_rule` then says so.
        at: The one time at which to estimate. Default: the average over time. With "each",
            every time of a shared schedule is compared on its own. The result then also lies over
            `time`, and has `pvalue_familywise`, from `n_resamples` (999) that `rng` seeds.
        checkpoint: A folder or fsspec URL in which finished outcomes are kept, whatever the method.
            The same call then goes on from there.

    Returns:
        A Dataset over `outcome`, in order of p-value, or over the outcome's own dimensions if it
            has any, such as `protein` or `lat` and `lon`. What could not be tested has a
            NaN p-value and a `reason`. Its accessor `.xmed` has `plot`, `report` and `to_table`.

    Examples:
        >>> cohort = xmed.simulate(100, 100, rng=0)
        >>> in_x = (cohort.group == "x").values.repeat(cohort.rowsize)
        >>> ranking = xmed.screen(cohort.assign(raised=cohort.value + in_x), group="group", rng=0)
        >>> ranking.outcome.values.tolist()
        ['raised', 'value']
    """
    strata, adjust, categorical = map(rereadable, (strata, adjust, categorical))
    arguments = dict(locals())
    del arguments["checkpoint"]  # it is the screen's own, and no method's

    if group is None and exposure is None:
        raise InputError("Name the covariate to compare by, as in screen(cohort, group='sex').")
    fewest = plain(min_subjects)
    if not isinstance(fewest, Integral) or fewest < 0:
        raise InputError(f"min_subjects must be a whole number >= 0, not {fewest!r}.")
    usual = {
        name: OPTIONS[name].default for name in ("kernel", "scale", "terms", "population", "course")
    }
    given = [name for name, value in arguments.items() if _is_set(value, usual.get(name))]
    arguments |= {
        name: usual[name] for name in ("scale", "terms", "course") if arguments[name] is None
    }
    why = ""
    if method is USUAL_METHOD:
        arguments["method"], why = method_for(given)
    chosen = method_called(one_of("method", MethodName)(arguments["method"], {}))
    offer = offer_in_screen(chosen.offer, at)
    refuse_other_options((name for name in given if name != "method"), offer)
    if n_resamples is None:  # the method sets it, once it has counted the outcomes
        arguments["n_resamples"] = 1
    call = Call.of(offer, arguments)
    question = call.question
    cohort = as_crossover(call.cohort, question.outcomes, question.compared, question.adjust)
    call = replace(call, cohort=cohort, given=frozenset(given))
    from xmed._screen.checkpoint import ScreenCheckpoint

    folder = None if checkpoint is None else OPTIONS["checkpoint"].check(checkpoint, {})
    ranked = chosen.screen(call, int(fewest), ScreenCheckpoint(folder) if folder else None)
    own = {
        "values": question.outcomes and list(map(str, question.outcomes)),
        "where": where,
        "min_subjects": int(fewest),
        "method": arguments["method"],
        "categorical": categorical,
        **ranked.keywords,
    }
    result = shaped(ranked.table, cohort, ranked.outcomes)
    if why:
        result.attrs["method_rule"] = why
    return finished(result, cohort, "screen", own)


def _is_set(given: object, usual: object) -> bool:
    if isinstance(given, list | tuple):
        return len(given) > 0
    return is_given(given) and not (isinstance(given, str) and given == usual)
