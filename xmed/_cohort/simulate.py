"""The paper's two simulated examples."""

from numbers import Integral
from typing import Any, Literal

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS, ROWSIZE, SORTED_IDS, SUBJECT, TIME, remembering_order
from xmed._core.arguments import Number, Seed, Whole, plain
from xmed._core.errors import InputError

_MIXTURE_MEAN, _MIXTURE_SD = 0.98, 0.199


def simulate(
    n: Whole,
    m: Whole,
    example: Literal[1, 2] = 1,
    sigma: Number | tuple[Number, Number] = (0, 0),
    visits: Whole | tuple[Whole, Whole] = (2, 10),
    rng: Seed | None = None,
    *,
    dense: bool = False,
) -> xr.Dataset:
    """A cohort from Zhu & Wang's examples, on times from 0 to 1.

    Args:
        n: Subjects in group "x".
        m: Subjects in group "y".
        example: In 1 both groups have the same Gaussian curves. In 2, group "y" has the same
            mean and variance at every time, but not the same distribution.
        sigma: The standard deviation of the measurement error, or one for each group.
        visits: Readings for each subject: a number, or the fewest and the most.
        rng: A seed or a NumPy generator.
        dense: Measure everyone at the same `visits` evenly spaced times, not at random ones.

    Returns:
        A cohort with the outcome "value" and the covariate "group".

    Examples:
        >>> dict(xmed.simulate(30, 20, visits=4, rng=0).sizes)
        {'subject': 50, 'obs': 200}
    """
    n, m, example, sigma, visits, rng = plain((n, m, example, sigma, visits, rng))
    sigmas, (fewest, most) = _checked(n, m, example, sigma, visits, dense)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"The seed (rng) must be a whole number >= 0, not {rng!r}.") from None
    rowsize = generator.integers(fewest, most + 1, n + m)
    subject = np.repeat(np.arange(n + m), rowsize)
    if dense:
        time = np.tile(np.linspace(0, 1, most), n + m)
    else:
        time = _sorted_uniform_times(rowsize, generator)

    scores = generator.standard_normal((2, n + m))
    first, second = -np.cos(2 * np.pi * time), np.sin(2 * np.pi * time)
    in_y = subject >= n
    if example == 2:
        modes = generator.choice([-_MIXTURE_MEAN, _MIXTURE_MEAN], (2, m))
        scores[:, n:] = modes + _MIXTURE_SD * scores[:, n:]
        first[in_y], second[in_y] = time[in_y] ** 2, np.sqrt(1 - time[in_y] ** 4)
    value = scores[0, subject] * first + scores[1, subject] * second
    value += np.where(in_y, sigmas[1], sigmas[0]) * generator.standard_normal(len(time))
    cohort = xr.Dataset(
        {
            ROWSIZE: (SUBJECT, rowsize, {"sample_dimension": OBS}),
            TIME: (OBS, time, {"long_name": "time"}),
            "value": (OBS, value),
            "group": (SUBJECT, np.repeat(np.array(["x", "y"], object), [n, m])),
        },
        coords={SUBJECT: (SUBJECT, np.arange(n + m), dict(SORTED_IDS))},
    )
    return remembering_order(cohort)


def _sorted_uniform_times(rowsize: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    time, starts = np.empty(rowsize.sum()), np.cumsum(rowsize) - rowsize
    for size in np.unique(rowsize):
        rows = starts[rowsize == size, None] + np.arange(size)
        time[rows] = np.sort(generator.random(rows.shape), axis=1)
    return time


def _checked(
    n: Any, m: Any, example: Any, sigma: Any, visits: Any, dense: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not all(isinstance(size, Integral) and int(size) >= 1 for size in (n, m)):
        raise InputError(f"The group sizes must be whole numbers >= 1, not {n!r} and {m!r}.")
    if example not in (1, 2):
        raise InputError(f"example must be 1 or 2, not {example!r}.")
    sigmas, counts = np.ravel(sigma), np.ravel(visits)
    numbers = sigmas.dtype.kind in "iuf" and len(sigmas) in (1, 2)
    if not numbers or not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise InputError(f"sigma must be one or two numbers >= 0, not {sigma!r}.")
    if (
        counts.dtype.kind not in "iu"
        or len(counts) not in (1, 2)
        or not 1 <= counts[0] <= counts[-1]
    ):
        raise InputError(f"visits must be a number >= 1 or (fewest, most), not {visits!r}.")
    if dense and counts[0] != counts[-1]:
        raise InputError("A dense cohort needs one number of visits, such as visits=51.")
    return np.resize(sigmas, 2), np.resize(counts, 2)
