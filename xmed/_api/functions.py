"""The tests as users call them. Each imports its machinery when it is first called."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xmed._api.result import Result
from xmed._cohort.layout import NOTES, checked_rowsize
from xmed._errors import InputError, XmedWarning
from xmed._results.format import labels_array, stored_list

if TYPE_CHECKING:
    from xmed._run.med.settings import Settings


def med_test(
    cohort: xr.Dataset,
    value: Hashable | Sequence[Hashable],
    group: Hashable,
    *,
    groups: Sequence[Any] | None = None,
    bandwidth: Any = None,
    kernel: str = "epanechnikov",
    domain: Any = None,
    grid: Any = None,
    n_resamples: int = 999,
    rng: Any = None,
    method: str = "permutation",
    strata: Hashable | Sequence[Hashable] | None = None,
    noise: Any = "equal",
    engine: str = "sweep",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Test whether groups' measurements have the same distribution at every time.

    Work runs on the active `distributed.Client`, or else on Dask's threads.

    Args:
        cohort: A cohort, in memory or lazy.
        value: The outcome or event code. A list of outcomes is tested jointly, with
            `engine="pairs"`.
        group: The covariate that gives each subject's group.
        groups: The groups to compare. Default: all, in sorted order. Three or more give an
            omnibus test and pairwise comparisons.
        bandwidth: The half-width of the window, or one for each of two groups: a number in the
            data's time unit, or a duration such as "90D". Default: from the pooled visit times.
        kernel: "epanechnikov", "uniform", "triangular", "biweight", "triweight", "tricube" or
            "cosine".
        domain: `(start, stop)`. Default: all visits, less the thin ends.
        grid: A number of evenly spaced times, or the times themselves; at most 5,000.
            Default: five for each bandwidth.
        n_resamples: At most 1,000,000. If there are no more ways than this to split the
            subjects, each is used once and the p-value is exact.
        rng: A seed or a NumPy generator. Without one, a seed is drawn and recorded.
        method: "permutation", or "bootstrap" where the groups' visit patterns differ.
        strata: One or more covariates within which labels are permuted.
        noise: "equal" takes the groups' measurement errors to be alike. "augment" estimates
            their variances and adds the difference to the quieter groups. Known variances do
            the same without estimating: one for each group in order, or a mapping from groups.
        engine: "sweep" takes linear time. "pairs" takes quadratic time for the same answer.
        checkpoint: A folder or URL in which to keep finished resamples. Call again with it to
            resume, or with a larger `n_resamples` to extend.

    Raises:
        InputError: If the data or the settings cannot be used. It is a `ValueError`.
    """
    from xmed._run.med.settings import Settings, as_names
    from xmed._run.med.test import run_med_test

    settings = Settings.checked(
        cohort,
        bandwidth=bandwidth,
        kernel=kernel,
        domain=domain,
        grid=grid,
        n_resamples=n_resamples,
        rng=rng,
        method=method,
        strata=strata,
        noise=noise,
        engine=engine,
        checkpoint=checkpoint,
    )
    result = run_med_test(cohort, as_names(value), group, groups, settings)
    names = stored_list(result, "outcomes")
    own = {"value": names if len(names) > 1 else names[0], "engine": engine}
    return Result(_finished(result, cohort, "med_test", settings, own))


def energy_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    *,
    groups: Sequence[Any] | None = None,
    bandwidth: Any = None,
    kernel: str = "epanechnikov",
    n_resamples: int = 999,
    rng: Any = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Test whether groups' whole curves have the same distribution, on dense data.

    The statistic is the energy distance with the L2 norm, on time mapped to [0, 1]. Its cost
    is quadratic in the subjects. Arguments that are not listed here are those of `med_test`.

    Args:
        bandwidth: Smooth each subject's curve first, by a local linear fit with this bandwidth.
            Without it, every subject must have a reading at each of the same times.
    """
    from xmed._run.med.settings import Settings
    from xmed._run.med.whole_curves import run_energy_test

    settings = Settings.checked(
        cohort,
        bandwidth=bandwidth,
        kernel=kernel,
        n_resamples=n_resamples,
        rng=rng,
        strata=strata,
        engine="pairs",
        checkpoint=checkpoint,
    )
    result = run_energy_test(cohort, value, group, groups, settings)
    own = {"value": stored_list(result, "outcomes")[0]}
    return Result(_finished(result, cohort, "energy_test", settings, own))


def screen(
    cohort: xr.Dataset,
    values: Hashable | Sequence[Hashable] | None = None,
    group: Hashable = None,
    *,
    groups: Sequence[Any] | None = None,
    min_subjects: int = 4,
    bandwidth: Any = None,
    kernel: str = "epanechnikov",
    domain: Any = None,
    grid: Any = None,
    n_resamples: int | None = None,
    rng: Any = None,
    method: str = "permutation",
    strata: Hashable | Sequence[Hashable] | None = None,
) -> xr.Dataset:
    """Run `med_test` on many outcomes, and adjust for their number.

    Each outcome is resampled among the subjects who have it, and stops early once it is plain
    that its p-value is not small. Arguments that are not listed here are those of `med_test`.

    Args:
        values: The outcomes or event codes. Default: all of them.
        group: The covariate that gives each subject's group. Required.
        min_subjects: Outcomes that fewer subjects have are listed but not tested.
        n_resamples: The most resamples for one outcome. Default: 40 for each outcome, and at
            least 999.

    Returns:
        A Dataset over `outcome`, in order of p-value. An outcome that could not be tested has a
            NaN p-value and a `reason`. Its accessor `.xmed` has `plot`, `report` and `to_table`.
    """
    from xmed._run.med.screen import run_screen
    from xmed._run.med.settings import Settings, as_names

    if group is None:
        raise InputError("Name the covariate to compare by, as in screen(cohort, group='sex').")
    if not isinstance(min_subjects, Integral) or min_subjects < 0:
        raise InputError(f"min_subjects must be a whole number >= 0, not {min_subjects!r}.")
    settings = Settings.checked(
        cohort,
        bandwidth=bandwidth,
        kernel=kernel,
        domain=domain,
        grid=grid,
        n_resamples=1 if n_resamples is None else n_resamples,
        rng=rng,
        method=method,
        strata=strata,
    )
    names = None if values is None else as_names(values)
    result = run_screen(cohort, names, group, groups, min_subjects, settings, n_resamples is None)
    own = {"values": names and [str(name) for name in names], "min_subjects": int(min_subjects)}
    return _finished(result, cohort, "screen", settings, own)


def noise_variance(
    cohort: xr.Dataset, value: Hashable, group: Hashable, *, groups: Sequence[Any] | None = None
) -> xr.DataArray:
    """Estimate each group's variance of measurement error.

    It takes true curves to be smooth, so real variation between close readings counts as noise.

    Returns:
        The variances along `group`. The coordinate `estimator` says how each was found.

    Raises:
        InputError: If a group has no readings close enough in time to tell.
    """
    from xmed._readings.extract import extract
    from xmed._readings.outcomes import find_outcomes
    from xmed._readings.subjects import Subjects
    from xmed._run.workspace import opened
    from xmed._stats.med.noise import estimate_noise

    checked_rowsize(cohort)
    outcomes = find_outcomes(cohort, [value])
    subjects = Subjects.of(cohort, group, groups, fewest_groups=1)
    with opened(cohort, outcomes) as (source, work, scratch):
        found = estimate_noise(*extract(source, outcomes, subjects, scratch), work.runner)
    estimators = labels_array([each.estimator for each in found])
    coords = {"group": labels_array(subjects.labels), "estimator": ("group", estimators)}
    return xr.DataArray([each.variance for each in found], coords, "group", "noise_variance")


def _finished(
    result: xr.Dataset, cohort: xr.Dataset, function: str, settings: Settings, own: dict[str, Any]
) -> xr.Dataset:
    """Record the call that gives this result again, and pass on its warnings."""
    result.attrs["source_notes"] = json.dumps(str(cohort.attrs.get(NOTES, "")).splitlines())
    asked = settings.smoothing
    arguments = {
        **own,
        "group": result.attrs["group_name"],
        "groups": result["group"].values.tolist(),
        "bandwidth": asked.bandwidth and np.squeeze(asked.bandwidth).tolist(),
        "kernel": asked.kernel,
        "domain": asked.domain,
        "grid": np.asarray(asked.grid).tolist(),
        "method": None if settings.method == "permutation" else settings.method,
        "strata": stored_list(result, "strata") or None,
        "noise": None if settings.noise == "equal" else settings.noise,
        "n_resamples": result.attrs["n_resamples"],
        "rng": int(result.attrs["seed"]),
    }
    lines = [f"    {name}={given!r},\n" for name, given in arguments.items() if given is not None]
    result.attrs["call"] = f"xmed.{function}(\n    cohort,\n{''.join(lines)})"
    for message in stored_list(result, "warnings"):
        warnings.warn(message, XmedWarning, stacklevel=3)
    return result
