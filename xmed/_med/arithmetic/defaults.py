"""The default domain and bandwidth."""

import numpy as np

from xmed._study.arithmetic.records import reading_weights
from xmed._study.arithmetic.rounding import snapped
from xmed._study.arithmetic.sample import Sample

_STRAY_SHARE = 0.05
_STRAY_DISTANCE = 3.0
_THIN_SHARE = 0.25
_THIN_SUBJECTS = 15
_GAP_SHARE = 0.002
_GAP_COVER = 1.25


def default_domain(sample: Sample, sizes: np.ndarray) -> tuple[tuple[float, float], str]:
    """From the first to the last visit that has enough other subjects' visits near it."""
    order = np.lexsort((sample.times, sample.subjects))
    times, subjects = sample.times[order], sample.subjects[order]
    everything = times.min(), times.max()
    low, high = _core(np.sort(times))
    near = np.abs(times - (low + high) / 2) <= (0.5 + _STRAY_DISTANCE) * (high - low) * (1 + 1e-9)
    times, subjects = times[near], subjects[near]

    reach = _share_of_range(sizes) * (high - low) / 2
    order = np.argsort(times)
    visits = times[order]
    crowd = _subjects_near(visits, times, subjects, reach)
    over_time = _subjects_near(np.linspace(low, high, 101), times, subjects, reach)
    for_smallest_group = _THIN_SUBJECTS * sizes.sum() / sizes.min() * sample.share
    needed = max(
        _THIN_SHARE * np.median(over_time[over_time > 0]),
        min(for_smallest_group, _THIN_SHARE * _typical(crowd, visits, subjects[order])),
    )
    start, stop = visits[crowd >= min(needed, crowd.max())][[0, -1]]
    rule = "all visits" if (start, stop) == everything else "all visits, less the thin ends"
    return (float(start), float(stop)), rule


def default_bandwidth(
    sample: Sample, sizes: np.ndarray, domain: tuple[float, float]
) -> tuple[float, str]:
    """A share of the domain that shrinks as n^(-1/5), widened to span gaps between visits."""
    if domain[0] == domain[1]:  # one time: the visits around it set the scale
        domain = _core(np.sort(sample.times))
    if domain[0] == domain[1]:
        return 1.0, "immaterial, as all visits are at one time"
    visits = np.sort(sample.times)
    # With the visits on either side, if the domain's end falls between two scheduled ones.
    inside = np.clip(visits, *domain)
    lag = int(_GAP_SHARE * np.count_nonzero(inside == visits)) + 1
    gap = float((inside[lag:] - inside[:-lag]).max(initial=0))
    share = _share_of_range(sizes)
    if _GAP_COVER * gap > share * (domain[1] - domain[0]):
        return _GAP_COVER * gap, f"{_GAP_COVER} times the longest gap between visits"
    return share * (domain[1] - domain[0]), f"{share:.3g} of the domain, from the group sizes"


def bandwidth_of_visit(sample: Sample, time: float, usual: float) -> tuple[float, str]:
    """For a domain of one time: if it is a scheduled visit, a window that holds no other."""
    distances = abs(snapped(sample.times, [time]) - time)
    at_it, around = (
        len(np.unique(sample.subjects[own])) for own in (distances == 0, distances < usual)
    )
    if 2 * at_it <= around or not around:
        return usual, "from the spread of the visits"
    return min(usual, distances[distances > 0].min(initial=np.inf) / 2), "to hold that visit alone"


def _typical(crowd: np.ndarray, visits: np.ndarray, subjects: np.ndarray) -> float:
    """The median over visits, with each subject counting once, as it does in the estimator."""
    _, subject, counts = np.unique(subjects, return_inverse=True, return_counts=True)
    weights = reading_weights(counts)[subject]
    if visits[0] < visits[-1]:  # a common baseline must not make all follow-up look thin
        weights[visits == visits[0]] = 0
    return float(np.quantile(crowd, 0.5 - 1e-9, weights=weights, method="inverted_cdf"))


def _share_of_range(sizes: np.ndarray) -> float:
    """The paper's 0.2 at two groups of 100. The smaller groups limit what can be estimated."""
    harmonic_mean = len(sizes) / (1 / np.sort(sizes)).sum()
    return float(0.2 * (harmonic_mean / 100) ** -0.2)


def _core(visits: np.ndarray) -> tuple[float, float]:
    """The range of sorted times without the outermost, which may be mistyped."""
    middle = visits[len(visits) // 2]
    others = visits[visits != middle]
    if 2 * len(others) < len(visits):  # most are at one time, which must not crowd out the rest
        visits = np.sort(np.append(others, np.full(max(len(others), 20), middle)))
    trim = max(int(_STRAY_SHARE * len(visits)), 1 if len(visits) >= 8 else 0)
    return float(visits[trim]), float(visits[-1 - trim])


def _subjects_near(
    places: np.ndarray, times: np.ndarray, subjects: np.ndarray, reach: float
) -> np.ndarray:
    """How many subjects have a visit within `reach` of each place. Visits are by subject."""
    reach *= 1 + 1e-9  # so that a change of unit cannot move a visit across the edge
    apart = (np.diff(subjects) != 0) | (np.diff(times) > 2 * reach)
    opens = np.sort(times[np.append(True, apart)] - reach)
    closes = np.sort(times[np.append(apart, True)] + reach)
    return np.searchsorted(opens, places, side="right") - np.searchsorted(closes, places)
