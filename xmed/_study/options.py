"""The table of the methods' options. Their checks, flags and refusals all follow from it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from numbers import Integral, Real
from typing import Any, Literal, ParamSpec, TypeVar, cast, get_args

import numpy as np
import xarray as xr

from xmed._cohort.durations import to_time_point
from xmed._cohort.layout import OBS, SUBJECT, require_name
from xmed._core import choices
from xmed._core.arguments import plain
from xmed._core.errors import InputError, unknown_name

TimeAttributes = Mapping[Any, Any]
Check = Callable[[Any, TimeAttributes], Any]
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

EACH = "each"  # as `at`: every time on its own
_MOST_RESAMPLES = 1_000_000
_OTHER_KERNEL_NAMES = {"quartic": "biweight", "rectangular": "uniform"}


class _UsualText(str):
    pass


class _UsualCount(int):
    pass


# Defaults that can be told from the same values given by a caller.
USUAL_METHOD: Any = _UsualText("permutation")
USUAL_RESAMPLES: Any = _UsualCount(999)


def is_given(value: Any) -> bool:
    return value is not None and not isinstance(value, _UsualText | _UsualCount)


# --- Checks. Each takes what the user gave, and the attributes of the cohort's time.


def as_names(given: Any, _: TimeAttributes | None = None) -> list[Hashable]:
    """One name or several, as a list."""
    one = isinstance(given, str) or not np.iterable(given)
    # A column of the cohort is one mistaken name, not a list of them.
    return [given] if one or getattr(given, "dims", ()) in ((OBS,), (SUBJECT,)) else list(given)


def _as_given(given: Any, _: TimeAttributes) -> Any:
    return given


def _covariate(given: Any, _: TimeAttributes) -> Hashable:
    require_name(given, "covariate")
    return given


def _covariates(given: Any, time: TimeAttributes) -> list[Hashable]:
    return list(dict.fromkeys(_covariate(name, time) for name in as_names(given)))


def _cluster(given: Any, _: TimeAttributes) -> Hashable:
    if not isinstance(given, Hashable):
        raise InputError(
            "cluster takes the name of one covariate. Of nested clusters, give the outermost."
        )
    return given


def _weights(given: Any, _: TimeAttributes) -> Hashable:
    if not isinstance(given, Hashable):
        raise InputError(
            "weights takes the name of a covariate. Add the weights to the cohort first, as in "
            "cohort.assign(w=('subject', weights))."
        )
    return given


def one_of(kind: str, allowed: Any) -> Check:
    """A check for one of the Literal `allowed`."""

    def check(given: Any, _: TimeAttributes) -> str:
        if not isinstance(given, str) or given not in get_args(allowed):
            raise unknown_name(kind, given, get_args(allowed))
        return str(given)

    return check


def _is_each(at: Any) -> bool:
    return isinstance(at, str | list | tuple) and EACH in map(str, as_names(at))


def _at(given: Any, time: TimeAttributes) -> list[float] | str | None:
    if _is_each(given):
        if len(as_names(given)) > 1:
            raise InputError("Give at (--at) either 'each' or some times, not both.")
        return EACH
    return sorted(set(as_times(given, time, "time in at"))) or None


def _confidence(given: Any, _: TimeAttributes) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0.5 <= float(given) < 1:
        raise InputError(f"confidence must be from 0.5 to below 1, such as 0.95, not {given!r}.")
    return float(given)


def _domain(given: Any, time: TimeAttributes) -> tuple[float, float]:
    ends = as_times(given, time, "domain")
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            "The domain must be (start, stop) with start < stop, or the same time twice for one "
            f"visit, not {given!r}."
        )
    return ends[0], ends[1]


def as_times(given: Any, time: TimeAttributes, what: str) -> list[float]:
    several = np.iterable(given) and not isinstance(given, str)
    items = np.asarray(given) if hasattr(given, "__array__") and several else given
    times = [to_time_point(item, time, what) for item in (items if several else [given])]
    if not np.isfinite(times).all():
        raise InputError(f"The {what} must be finite, not {given!r}.")
    return times


def _kernel(given: Any, _: TimeAttributes) -> str:
    name = _OTHER_KERNEL_NAMES.get(str(given).lower(), str(given).lower())
    if name not in get_args(choices.Kernel):
        raise unknown_name("compact kernel", given, get_args(choices.Kernel))
    return name


def _bandwidth(given: Any, time: TimeAttributes) -> tuple[float, ...]:
    widths = as_times(given, {"units": time.get("units")}, "bandwidth")
    if len(widths) not in (1, 2) or min(widths) <= 0:
        raise InputError(
            "The bandwidth must be a positive number in the data's time unit, or one for each of "
            f"two groups, not {given!r}."
        )
    return tuple(widths)


def _grid(given: Any, time: TimeAttributes) -> int | np.ndarray:
    count = isinstance(given, int | np.integer) and not isinstance(given, np.timedelta64)
    if count and 2 <= given <= choices.MOST_TIMES:
        return int(given)
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(
            f"The grid must be a number of times from 2 to {choices.MOST_TIMES:,}, or the times "
            f"themselves, not {given!r}."
        )
    times = np.array(as_times(given, time, "grid"))
    if not 1 <= len(times) <= choices.MOST_TIMES:
        raise InputError(
            f"The grid must have 1 to {choices.MOST_TIMES:,} times, not {len(times):,}."
        )
    if (np.diff(times) <= 0).any():
        raise InputError("The grid's times must increase. Sort them and remove repeats.")
    return times


def _paired(given: Any, _: TimeAttributes) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"paired must be True or False, not {given!r}.")
    return bool(given)


def _detrend(given: Any, _: TimeAttributes) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"detrend must be True, False or None, not {given!r}.")
    return bool(given)


def _noise(given: Any, time: TimeAttributes) -> str | tuple[float, ...] | dict[Any, float]:
    if isinstance(given, str):
        return one_of("noise setting", choices.NoiseRule)(given, time)
    if isinstance(given, xr.DataArray) and "group" in given.indexes:
        given = given.to_series().to_dict()
    variances = np.asarray(list(given.values()) if isinstance(given, Mapping) else given)
    numbers = variances.dtype.kind in "iuf" and variances.ndim == 1
    if not numbers or not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError(
            f"noise must be 'equal', 'augment' or a variance >= 0 for each group, not {given!r}."
        )
    listing = variances.astype(float).tolist()
    return dict(zip(given, listing, strict=True)) if isinstance(given, Mapping) else tuple(listing)


def _resamples(given: Any, _: TimeAttributes) -> int:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if not whole or not 1 <= given <= _MOST_RESAMPLES:
        raise InputError(
            f"n_resamples must be a whole number from 1 to {_MOST_RESAMPLES:,}, not {given!r}."
        )
    return int(given)


def _threshold(given: Any, _: TimeAttributes) -> str:
    """As a sign, a space and a number."""
    text = str(given).replace("\u2265", ">=").replace("\u2264", "<=")
    found = re.fullmatch(r"\s*([<>]=?)\s*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)\s*", text)
    if not found:
        raise InputError(
            f"threshold must be <, <=, > or >= and a number, as in '>= 7', not {given!r}."
        )
    return f"{found[1]} {found[2]}"


def _checkpoint(given: Any, _: TimeAttributes) -> str:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {given!r}.")
    return os.fspath(given)


def seed_from(rng: Any, _: TimeAttributes | None = None) -> int:
    """A whole number to record, from anything that seeds a NumPy generator."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**48))
    except (TypeError, ValueError):
        raise InputError(
            f"The seed (rng) must be a whole number of at least 0 or a Generator, not {rng!r}."
        ) from None


# --- The table.


@dataclass(frozen=True)
class Option:
    """A keyword of the public functions, and the flag that stands for it.

    `typed` says how the flag is read: as "text"; "several" times; as a "list" with commas; as
    "lists", which is both; or as a type of its own, which `_cli/compare.py` knows by this name.
    """

    name: str
    check: Check
    typed: Literal["text", "several", "list", "lists", "int", "float", "switch", "own"]
    metavar: str
    help: str
    default: Any = None
    choices: Any = None  # a Literal
    other_flag: str = ""
    selects: str = ""  # the `method` that it calls for if none is named

    @property
    def flag(self) -> str:
        return "--" + (self.other_flag or self.name.replace("_", "-"))


def _choice(name: str, kind: str, allowed: Any, help: str, **more: Any) -> Option:
    return Option(name, one_of(kind, allowed), "text", "", help, choices=allowed, **more)


_TABLE = (
    Option("group", _covariate, "own", "COVARIATE", "The covariate that gives the groups."),
    Option(
        "groups",
        _as_given,
        "own",
        "A,B",
        "The groups to compare; repeat the option if a name has a comma. Default: all.",
    ),
    Option(
        "exposure",
        _covariate,
        "text",
        "COVARIATE",
        "In place of --group, an amount. The estimate is then for one unit of it.",
        selects="estimate",
    ),
    Option(
        "reference",
        _as_given,
        "text",
        "GROUP",
        "The group that the others are set against. A difference's default: placebo, control, "
        "false or 0.",
        selects="score",
    ),
    Option(
        "adjust",
        _covariates,
        "several",
        "COVARIATE",
        "A covariate, a pattern such as 'dx_*', or baseline for each subject's baseline reading. "
        "Repeatable.",
        selects="score",
    ),
    Option(
        "baseline",
        _as_given,
        "text",
        "COLUMN",
        "The column that holds each subject's baseline, to adjust for.",
        selects="score",
    ),
    Option(
        "cluster",
        _cluster,
        "own",
        "COVARIATE",
        "What names schools, wards, families or matched pairs.",
        selects="score",
    ),
    Option(
        "paired",
        _paired,
        "switch",
        "",
        "If the group is a dimension: whether equal labels of subjects are the same member. "
        "Default: they are.",
        True,
    ),
    Option("weights", _weights, "text", "COVARIATE", "Each subject's sampling or other weight."),
    _choice(
        "population",
        "population",
        choices.Population,
        "Whom an adjusted answer is about: those who might be in either group, all, or the "
        "exposed.",
        default="overlap",
        selects="asymptotic",
    ),
    Option("domain", _domain, "list", "START,STOP", "The times to use."),
    _choice(
        "method",
        "method",
        choices.MethodName,
        "The paper's test: by permutation; by bootstrap, where the groups' visit patterns differ; "
        "or asymptotic, which is as general, quicker and gives small p-values. Or the score test, "
        "on ranks. In a screen, estimate gives differences in the outcomes' units. Default: "
        "permutation; asymptotic with --weights; score with --adjust, --baseline, --cluster or "
        "--reference.",
        default=USUAL_METHOD,
    ),
    Option(
        "bandwidth",
        _bandwidth,
        "list",
        "H",
        "Half-width of the window: 730, 90D, or one for each of two groups, as in 600,900.",
    ),
    Option("kernel", _kernel, "text", "", "The window's shape.", "epanechnikov"),
    Option("grid", _grid, "own", "N", "A number of times, or T1,T2,..."),
    Option(
        "detrend",
        _detrend,
        "switch",
        "",
        "Take out the shared trend. Default: where the groups' visit times differ.",
    ),
    _choice(
        "weighting",
        "weighting",
        choices.TimeWeighting,
        "Of the times. Default: subjects where follow-up is lopsided, else time.",
    ),
    Option("strata", as_names, "several", "COVARIATE", "Permute within this one. Repeatable."),
    Option(
        "noise",
        _noise,
        "own",
        "",
        "Measurement error: equal, augment, or each group's known variance, as in 0.1,0.4.",
        "equal",
    ),
    _choice(
        "engine",
        "engine",
        choices.EngineName,
        "The sweep takes linear time, and pairs quadratic.",
        default="sweep",
    ),
    Option(
        "n_resamples",
        _resamples,
        "int",
        "",
        "Default: 999. In a screen, the most for one outcome: 40 for each, and at least 999.",
        USUAL_RESAMPLES,
        other_flag="resamples",
    ),
    Option("rng", seed_from, "own", "", "Default: drawn, and reported.", other_flag="seed"),
    Option("pairs_limit", _as_given, "float", "", "Operations past which pairs refuses (1e14)."),
    Option("checkpoint", _checkpoint, "text", "FOLDER", "Keep finished work here, and resume."),
    Option(
        "at",
        _at,
        "lists",
        "TIME",
        "A time to report, such as 6 or 6w. Repeatable, except in a screen. Or each, to "
        "compare every time of a shared schedule on its own.",
        selects="estimate",
    ),
    _choice(
        "scale",
        "scale",
        choices.ScaleName,
        "Ratios: log for a skewed outcome, odds or risk for one of 0s and 1s, rate for counts.",
        default="linear",
        selects="estimate",
    ),
    Option("confidence", _confidence, "float", "", "The intervals' level.", 0.95),
    _choice(
        "terms",
        "choice of terms",
        choices.TermsRule,
        "Covariates as straight lines, or with splines and products; auto goes by the data.",
        default="auto",
        selects="estimate",
    ),
    Option(
        "offset", _covariate, "text", "COLUMN", "For a rate, the time at risk.", selects="estimate"
    ),
    Option(
        "threshold",
        _threshold,
        "text",
        "TEXT",
        "Analyse whether a reading meets this, as in '>= 7'.",
        selects="estimate",
    ),
    _choice(
        "course",
        "course",
        choices.Course,
        "The effect as one for all times, or a straight line; auto lets it vary freely.",
        default="auto",
        selects="estimate",
    ),
    Option(
        "by",
        _covariate,
        "own",
        "COVARIATE",
        "Also give the effect in each subgroup of this, and test for an interaction.",
        selects="estimate",
    ),
)
OPTIONS = {option.name: option for option in _TABLE}


@dataclass(frozen=True)
class Offer:
    """The options that one method takes, and what it says of the others."""

    name: str  # in a sentence
    choices: tuple[str, ...]  # that pick it as `method=`
    called_by: str  # how to ask for it, in a sentence
    options: tuple[str, ...]  # besides the groups, in the order of a recorded call
    refusal: str  # around `{reason}` and `{called_by}`
    reasons: Mapping[str, str]  # by option

    def refuses(self, name: str) -> bool:
        return name not in self.options and name in _METHODS_OWN


_SMOOTHING = ("bandwidth", "kernel", "grid")
_ADJUSTING = ("adjust", "baseline", "cluster", "reference", "weights", "population", "paired")
_RESAMPLING = ("n_resamples", "rng", "method", "engine", "pairs_limit", "checkpoint")

MED = Offer(
    "the paper's test",
    get_args(choices.NullName),
    "med_test (--method permutation or asymptotic)",
    (
        *("bandwidth", "kernel", "domain", "grid", "detrend", "weighting", "method", "strata"),
        *("noise", "engine", "n_resamples", "rng", "pairs_limit", "checkpoint"),
        *_ADJUSTING,
    ),
    "",
    {},
)
WHOLE_CURVES = replace(
    MED,
    options=tuple(name for name in MED.options if name not in _ADJUSTING),
    refusal="does not apply to energy_test: {reason}. Use med_test.",
    reasons=dict.fromkeys(_ADJUSTING, "it permutes whole curves, as they are"),
)
SCORE = Offer(
    "the score test",
    ("score",),
    "xmed.score_test, or method='score' in a screen (--method score)",
    ("adjust", "baseline", "cluster", "domain", "reference", "weights", "paired"),
    "does not apply to the score test: {reason}. Leave it out, or use {called_by}.",
    {
        **dict.fromkeys(
            _SMOOTHING, "it ranks readings within periods of time, and has no smoothing window"
        ),
        **dict.fromkeys(_RESAMPLING, "its p-value comes from a formula, with no resampling"),
        "detrend": "it always takes out the trend that the groups share",
        "weighting": "it always weighs times by the subjects seen then",
        "strata": "it permutes nothing. Give the covariate as adjust, or matched sets as cluster",
        "noise": "it compares the values as they were measured",
        "population": "it is always about subjects who might well be in either group",
    },
)
ESTIMATE = Offer(
    "the estimate",
    ("estimate",),
    "xmed.estimate (xmed estimate), or method='estimate' in a screen (--method estimate)",
    (
        *("exposure", "baseline", "cluster", "reference", "adjust", "domain"),
        *("at", "scale", "confidence", "terms", "weights", "population"),
        *("offset", "threshold", "course", "by", "paired"),
    ),
    "does not apply to the estimate: {reason}. Leave it out.",
    {
        **dict.fromkeys(_SMOOTHING, "it fits a model of time, and has no smoothing window"),
        **dict.fromkeys(
            _RESAMPLING,
            "its intervals come from a formula, and only a screen with at='each' resamples",
        ),
        "detrend": "it always fits the trend that the groups share",
        "weighting": "it always weighs visits alike, or times by the subjects seen then",
        "strata": "it permutes nothing, and takes such a covariate as adjust or cluster",
        "noise": "it compares means, which noise does not shift",
    },
)
OFFERS = (MED, SCORE, ESTIMATE)
_METHODS_OWN = {name for offer in OFFERS for name in offer.options}


# --- What follows from the table.


def checked_options(
    offer: Offer, arguments: Mapping[str, Any], time: TimeAttributes
) -> dict[str, Any]:
    """Those of a function's `arguments` that are the method's options. None stays None."""
    found = {}
    for name in ("group", "groups", *offer.options):
        if name in arguments:
            option, given = OPTIONS[name], arguments[name]
            given = given if option.check is _as_given else plain(given)
            is_open = given is None and option.default is None and name != "rng"
            if name == "method" and (not isinstance(given, str) or given not in offer.choices):
                raise unknown_name("method", given, offer.choices)
            found[name] = None if is_open else option.check(given, time)
    return found


def method_for(given: Sequence[str], dashes: str = "") -> tuple[choices.MethodName, str]:
    """The method that the options which are `given` select, and a sentence if it is not the usual.

    Of two that are selected, one that takes them all wins, and else the later of OFFERS.
    """
    selecting = [name for name in given if name in OPTIONS and OPTIONS[name].selects]
    for offer in sorted(reversed(OFFERS), key=lambda each: any(map(each.refuses, selecting))):
        for choice in {OPTIONS[name].selects for name in selecting} & set(offer.choices):
            options = " and ".join(dashes + name for name in selecting)
            return cast(choices.MethodName, choice), f"Using {offer.name}, because of {options}."
    return USUAL_METHOD, ""


def offer_in_screen(offer: Offer, at: Any) -> Offer:
    """A screen of each time resamples, for its familywise p-values."""
    if offer is not ESTIMATE or not _is_each(at):
        return offer
    return replace(offer, options=(*offer.options, "n_resamples", "rng"))


def refuse_other_options(given: Iterable[str], offer: Offer) -> None:
    """`given` are the keywords that the user set."""
    for name in filter(offer.refuses, given):
        owner = next(each for each in OFFERS if name in each.options)
        refusal = f"belongs to {owner.name}. Use {owner.called_by}."
        if reason := offer.reasons.get(name):
            refusal = offer.refusal.format(reason=reason, called_by=owner.called_by)
        raise InputError(f"{name} ({OPTIONS[name].flag}) {refusal}")


def refusing_other_options(
    offer: Offer,
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Give the reason for a keyword of another method, where Python would give a TypeError."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        @wraps(function)
        def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            refuse_other_options(keywords, offer)
            if isinstance(choice := keywords.get("method"), str) and choice == "score":
                raise InputError("The score test has a function of its own: xmed.score_test.")
            return function(*arguments, **keywords)

        return checked

    return decorate
