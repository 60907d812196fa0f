"""Choose the model's terms for a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from xmed._core.errors import NotTestableError
from xmed._core.jobs import Reduction, add, add_fields
from xmed._estimate.arithmetic.design import (
    CovariateTerms,
    Exposure,
    ModelDesign,
    Population,
    imbalance,
    level_coding,
)
from xmed._estimate.arithmetic.reml import LeastSquares, independent_columns
from xmed._estimate.arithmetic.times import TimeBasis, course_terms, trend_terms
from xmed._estimate.readings import ModelData
from xmed._study.arithmetic.blocks import Block
from xmed._study.arithmetic.terms import Coding, LevelCoding, NumberCoding, sum_by_level

FLEXIBLE_FROM = 2000  # subjects, or clusters if the exposure is given to whole clusters
_MOST_EFFECTS = 350  # their sandwich takes memory as the cube of their number
_IMBALANCED = 0.001  # a p-value
_READINGS_FOR_EACH_TERM = 5
_EVENTS_FOR_EACH_TERM, _FEWEST_EVENTS = 10, 4  # and of a group at a visit
_SUBJECTS_FOR_EACH_MODIFIER = 10  # of the smallest group
_FEWEST_AT_SHARED_TIME, _MOST_SHARED_TIMES = 10, 60
_CLEAR_MISS = 4  # standard errors
_DECIDED = 0.02  # of the differences between neighbours in time, which the group leaves
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples follow no pattern that the ids may have


def choose_design(
    data: ModelData, sharp_times: Sequence[float] = ()
) -> tuple[ModelDesign, list[str]]:
    """The design, and a sentence for each simplification that the data forced.

    Without `sharp_times` it owes nothing to the values, so a screen's outcomes can share it.
    """
    sample, census = data.sample, data.census
    exposure = _exposure(data)
    changing, fixed = covariate_terms(data, exposure)
    n_polynomials = int(np.max([1, *fixed.time_terms, *changing.time_terms.clip(max=2)]))
    n_polynomials = max(n_polynomials, 1 + (data.roles.population != "overlap"))
    n_trend = min(trend_terms(census.n_subjects), data.n_readings // (2 * _READINGS_FOR_EACH_TERM))
    n_course = course_terms(len(census.subjects) * int(census.subjects.min()))
    if not data.schedule.scheduled:
        n_course = max(min(n_course, int(census.readings.min()) // _READINGS_FOR_EACH_TERM), 1)

    if link := data.settings.scale.link:  # it is the events that tell, and not the readings
        events = census.totals[0]
        events = np.minimum(events, census.readings - events) if link.is_logit else events
        n_trend = min(n_trend, int(events.sum()) // (2 * _EVENTS_FOR_EACH_TERM))
        n_course = max(min(n_course, int(events.min()) // _EVENTS_FOR_EACH_TERM), 1)

    sizes, course = (max(n_trend, 2), n_course, n_polynomials), data.settings.course
    basis = TimeBasis.of(data.schedule, sample, *sizes, sharp_times, course == "linear")
    baselines = [at for at in data.roles.baselines(data.roles.covariates) if fixed.codings[at].size]
    terms = exposure, changing, fixed, baselines, _level_means(data, exposure, fixed)
    design = ModelDesign(basis, data.schedule.compared, *terms, _propensity(data, exposure, fixed))
    design = replace(design, population=_population(data, design))
    if course == "constant":
        return replace(design, constant=True), []
    if len(design.basis.course) == 1:
        few = "events" if link else "readings"
        reason = "" if data.schedule.scheduled else f"There are too few {few} to follow it"
    elif link and course == "auto" and len(visits_without_events(data)):
        reason = "At some visit, a group has next to no readings of one kind"
    elif course == "auto" and data.schedule.has_thin_visits:
        reason = "Too few subjects were seen at each visit to follow it"
    elif exposure.changes and not design.course_is_seen_within(sample):
        reason = "Comparing subjects with themselves cannot tell one time's effect from another's"
    elif data.sample_is_whole and not data.schedule.scheduled and _lacks_effects(design, data):
        reason = "The groups were seen together at too few times to follow it"
    else:
        reason = ""
    if not reason:
        return design, []
    constant = f"The difference is taken to be the same at all times. {reason}."
    return replace(design, constant=True), [constant]


def require_within_limits(data: ModelData, design: ModelDesign) -> None:
    if design.n_effects > _MOST_EFFECTS:
        raise NotTestableError(
            f"{len(data.roles.labels)} groups at {design.course_terms} visits make "
            f"{design.n_effects} differences, and one model takes at most {_MOST_EFFECTS}. Choose "
            "some with groups (--groups), or give course='linear' (--course linear) or at='each'."
        )


def times_that_the_trend_misses(data: ModelData, design: ModelDesign) -> list[float]:
    """The times that many readings share, if the smooth trend clearly misses the mean at any."""
    sample = data.sample
    if data.schedule.scheduled or data.settings.scale.link:
        return []
    times, which, counts = np.unique(sample.times, return_inverse=True, return_counts=True)
    shared = counts >= max(_FEWEST_AT_SHARED_TIME, len(which) / _MOST_SHARED_TIMES)
    if not shared.any():
        return []
    trend = design.basis(times)[:, design.basis.trend]
    gram, means = trend.T @ (trend * counts[:, None]), np.bincount(which, sample.values) / counts
    fitted = trend @ np.linalg.lstsq(gram, (means * counts) @ trend, rcond=1e-12)[0]
    misses = (means - fitted) ** 2 * counts > _CLEAR_MISS**2 * np.var(sample.values - fitted[which])
    return times[shared].tolist() if misses[shared].any() else []


def decided_by_covariate(data: ModelData) -> bool:
    """Whether a changing covariate is a function of the group and the time, as "on the drug" is.

    A smooth course cannot imitate its steps, so no column is aliased; but nobody is comparable.
    """
    sample = data.sample
    if data.schedule.scheduled or data.exposure_changes or not sample.changing.size:
        return False
    shuffled = np.arange(len(sample.times)) * GOLDEN_RATIO % 1
    by_time, by_group = (
        np.square(np.diff(sample.changing[np.lexsort(keys)], axis=0)).sum(axis=0)
        for keys in ([shuffled, sample.times], [shuffled, sample.times, sample.exposure])
    )
    return data.roles.reference is not None and bool((by_group < _DECIDED * by_time).any())


def visits_without_events(data: ModelData, fewest: float = _FEWEST_EVENTS) -> np.ndarray:
    """In some group. A ratio there would be zero or infinite, or nearly, and swamp the average."""
    sample, visits = data.sample, data.schedule.compared_visits
    kinds = [sample.values > 0] + [sample.values == 0] * (data.settings.scale.name == "odds")
    counts = [
        (sample.times[own][kind[own], None] == visits).sum(axis=0)
        for own in _members(data)
        for kind in kinds
    ]
    return visits[np.min(counts, axis=0) < fewest * len(sample.times) / data.n_readings]


def _lacks_effects(design: ModelDesign, data: ModelData) -> bool:
    if all(len(np.unique(data.sample.times[own])) > 50 for own in _members(data)):
        return False
    columns = design.rows(data.sample).columns[:, :-1]
    return not design.has_effects(independent_columns(columns.T @ columns))


def _members(data: ModelData) -> list[np.ndarray | slice]:
    n_groups = len(data.roles.labels)
    return [data.sample.exposure == g for g in range(n_groups)] if n_groups > 1 else [slice(None)]


def _exposure(data: ModelData) -> Exposure:
    roles, amounts = data.roles, data.sample.exposure
    if roles.reference is not None:
        others = [group for group in range(len(roles.labels)) if group != roles.reference]
        return Exposure(others, data.exposure_changes)
    spread = amounts.std() if np.ptp(amounts) else data.survey.highs[1] - data.survey.lows[1]
    return Exposure([], data.exposure_changes, amounts.mean(), spread)


def covariate_terms(data: ModelData, exposure: Exposure) -> tuple[CovariateTerms, CovariateTerms]:
    """Of the changing covariates, and of the fixed ones."""
    sample, survey, rule = data.sample, data.survey, data.settings.terms
    columns = [*sample.changing.T, *sample.fixed.T]
    described = zip(columns, survey.levels, survey.lows[2:], survey.highs[2:], strict=True)
    codings: list[Coding] = [
        level_coding(levels[:, 0].astype(np.int64))
        if len(levels)
        else NumberCoding.of(column, *ends)
        for column, levels, *ends in described
    ]
    n_changing = sample.changing.shape[1]
    changing, fixed = CovariateTerms(codings[:n_changing]), CovariateTerms(codings[n_changing:])
    if not codings or rule == "linear":
        return changing, fixed
    firsts = sample.bounds[:-1]
    if rule == "auto" and not _needs_flexible_terms(data, exposure, codings):
        return changing, fixed
    side = (sample.exposure if exposure.groups else sample.exposure > exposure.centre).astype(int)
    sizes = np.array([data.census.n_subjects]) if exposure.changes else data.census.subjects
    cluster = sample.cluster if data.cluster else None
    return (
        changing.made_flexible(sample.changing, side, None, sizes),
        fixed.made_flexible(sample.fixed, side[firsts], cluster, sizes),
    )


def _needs_flexible_terms(data: ModelData, exposure: Exposure, codings: list[Coding]) -> bool:
    """In a large cohort, or where covariates predict the exposure, a wrong form would bias it."""
    sample, firsts = data.sample, data.sample.bounds[:-1]
    exposed = sample.subject_means(exposure.columns(sample.exposure))[firsts]
    if exposure.size > 1:  # the reference is tested too, so that its choice cannot matter
        exposed = np.column_stack([exposed, 1 - exposed.sum(axis=1)])
    _, first, units = np.unique(sample.cluster, return_index=True, return_inverse=True)
    by_clusters = data.cluster is not None and (exposed == exposed[first][units]).all()
    if (data.n_units if by_clusters else data.census.n_subjects) >= FLEXIBLE_FROM:
        return True
    # The baseline is left out, because its slope already changes over time.
    tested = np.ones(len(codings), bool)
    tested[sample.changing.shape[1] :][data.roles.baselines(data.roles.covariates)] = False
    covariates = np.hstack([sample.changing[firsts], sample.fixed])[:, tested]
    own = [coding for coding, kept in zip(codings, tested, strict=True) if kept]
    return imbalance(own, covariates, exposed, units if by_clusters else None) < _IMBALANCED


def _level_means(
    data: ModelData, exposure: Exposure, fixed: CovariateTerms
) -> dict[int, np.ndarray]:
    """Levels with no term of their own get their mean exposure, which stops them confounding."""
    means, levels = {}, data.survey.levels[len(data.roles.changing) :]
    for at, (coding, sums) in enumerate(zip(fixed.codings, levels, strict=True)):
        if isinstance(coding, LevelCoding) and coding.rare.any() and not exposure.changes:
            own = sums[:, 2:] / sums[:, 1:2].clip(min=1e-300)
            own = own[:, exposure.groups] if exposure.groups else exposure.columns(own[:, 0])
            means[at] = own * coding.rare[:, None]
    return means


def _propensity(data: ModelData, exposure: Exposure, fixed: CovariateTerms) -> np.ndarray | None:
    """The exposure's regression on flexible terms.

    Its fitted value gets a course of its own. That stops all the terms from confounding at any
    time, at the cost of a few columns and not of a course for each.
    """
    is_wanted = data.roles.population != "overlap" and fixed.size > 0
    if not is_wanted and (not fixed.flexible or len(data.schedule.visits) == 1):
        return None
    gram, size = data.passes.total(_PROPENSITY, exposure, fixed), 1 + fixed.size
    root = LeastSquares.of(gram[: size + 1, : size + 1]).root
    coefficients = root @ (root.T @ gram[:size, size:])
    coefficients[0] -= gram[0, size:] / gram[0, 0]
    return coefficients


def _propensity_sums(readings: Block, exposure: Exposure, fixed: CovariateTerms) -> np.ndarray:
    gram = np.zeros((1 + fixed.size + exposure.size,) * 2)
    for tile in readings.tiles(2**15):
        exposed = tile.subject_means(exposure.columns(tile.exposure))[tile.bounds[:-1]]
        terms = np.array([np.ones(len(exposed)), *fixed.columns(tile.fixed), *exposed.T])
        terms *= np.sqrt(tile.weight)
        gram += terms @ terms.T
    return gram


_PROPENSITY = Reduction("propensity", _propensity_sums, add)


class _PopulationSums(NamedTuple):
    gram: np.ndarray  # of the subjects' terms, with the population's weights
    squares: float  # of those weights


def for_covariances_by_group(data: ModelData, design: ModelDesign) -> ModelDesign | None:
    """With the slopes that each group then needs for itself; None if they are too many.

    A baseline is a reading too, so unlike covariances mean unlike slopes on it. And the groups then
    weigh by their precision, so a common slope on a confounder would no longer give the overlap.
    """
    population = design.population
    if population is None:
        if not design.baselines:
            return design
        population = _summed_population(data, design, "all", None)
    elif not len(population.modifying):
        if not len(modifying := _modifying(data, design)):
            return None
        population = population._replace(modifying=modifying)
    assert population is not None
    modifying = np.append(population.modifying, design.baseline_terms).astype(np.int64)
    return replace(design, population=population._replace(modifying=modifying))


def _modifying(data: ModelData, design: ModelDesign) -> np.ndarray:
    """The covariates' terms; or if the smallest group cannot carry them, any propensity."""
    if design.fixed.size * _SUBJECTS_FOR_EACH_MODIFIER <= data.census.subjects.min():
        return np.arange(1, 1 + design.fixed.size)
    return np.arange(1 + design.fixed.size, design.baseline_terms.start)


def _population(data: ModelData, design: ModelDesign) -> Population | None:
    """None where that of all the subjects will do, as in a trial."""
    sample, name, exposure = data.sample, data.roles.population, design.exposure
    if not design.fixed.size or exposure.changes:
        return None
    if name != "overlap":
        return _summed_population(data, design, name, None)
    terms = design.subject_terms(sample)[:, : 1 + design.fixed.size]
    exposed = exposure.columns(sample.exposure[sample.bounds[:-1]])
    roots = np.sqrt(sample.weight)[:, None]
    predicting, _, rank, _ = np.linalg.lstsq(terms * roots, exposed * roots, rcond=1e-8)
    left = np.average((exposed - terms @ predicting) ** 2, 0, sample.weight) + 1e-300
    whole = np.cov(exposed.T, aweights=sample.weight, ddof=0).reshape(exposure.size, -1)
    _, first, units = np.unique(sample.cluster, return_index=True, return_inverse=True)
    spare = (len(first) if (exposed == exposed[first][units]).all() else len(terms)) - rank
    ratio = (whole.diagonal() / left - 1).max() * spare / max(rank - 1, 1)
    if spare < 1 or not exposure.size * fdtrc(rank - 1, spare, max(ratio, 0)) < _IMBALANCED:
        return None
    return _summed_population(data, design, name, predicting)


def _summed_population(
    data: ModelData, design: ModelDesign, name: str, predicting: np.ndarray | None
) -> Population | None:
    sample = data.sample
    gram, squares = data.passes.total(_POPULATION, design, name, predicting)
    if gram[0, 0] < 1e-9:  # the covariates decide the group, which the fit will refuse
        return None
    means = gram[0] / gram[0, 0]
    covariance = (gram / gram[0, 0] - np.outer(means, means)) * squares / gram[0, 0] ** 2
    if data.cluster or predicting is not None:  # what these add, the sample shows as well as all
        terms = design.subject_terms(sample)
        weights = _population_weights(sample, terms, design, name, predicting)
        centred = (terms - means) / (weights.sum() or 1)
        pulls = plain = centred * weights[:, None]
        if predicting is not None:
            pulls = plain + design.overlap_pulls(terms, sample, predicting, centred)
        codes = np.unique(sample.cluster, return_inverse=True)[1]
        sums = sum_by_level(pulls, codes, codes.max() + 1)
        share = len(terms) / data.census.n_subjects
        covariance += sums.T @ sums - pulls.T @ pulls + share * (pulls.T @ pulls - plain.T @ plain)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(min=0))
    modifying = _modifying(data, design)[: 0 if data.roles.population == "overlap" else None]
    return Population(means, root, modifying, predicting)


def _population_weights(
    readings: Block,
    terms: np.ndarray,
    design: ModelDesign,
    name: str,
    predicting: np.ndarray | None,
) -> np.ndarray:
    if predicting is not None:
        return design.overlap_weights(terms, readings, predicting)
    exposed = np.isin(readings.exposure[readings.bounds[:-1]], design.exposure.groups)
    return readings.weight * (exposed | (name == "all"))


def _population_sums(
    readings: Block, design: ModelDesign, name: str, predicting: np.ndarray | None
) -> _PopulationSums:
    parts = []
    for tile in readings.tiles(2**15):
        terms = design.subject_terms(tile)
        weights = _population_weights(tile, terms, design, name, predicting)
        parts.append(_PopulationSums(terms.T @ (terms * weights[:, None]), weights @ weights))
    return add_fields(*parts)


_POPULATION = Reduction("population", _population_sums, add_fields)
