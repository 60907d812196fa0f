"""The model as it was fitted, in a paragraph for a paper's methods section."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xmed._cohort.definition import counted
from xmed._estimate import amounts, facts
from xmed._report.format import stored_list
from xmed._report.text import joined, outcome_name, with_uses

_COVARIANCES = {
    "unstructured": "had an unstructured covariance",
    "smooth": "had a covariance made of random spline coefficients, a serial term that decays "
    "exponentially, and noise",
    "exchangeable": "had an exchangeable covariance (a random intercept)",
}


def methods_paragraph(result: xr.Dataset) -> str:
    model = facts.model(result)
    sentences = [
        _mean_model(result, model),
        _covariates(result, model),
        _subject_means(result, model),
        _covariance(result, model),
        *model["fallbacks"],
        _errors(result),
        _summaries(result, model),
    ]
    return " ".join(filter(None, sentences))


def _mean_model(result: xr.Dataset, model: dict[str, Any]) -> str:
    attrs, name = result.attrs, result.attrs["group_name"]
    outcome = f"the logarithm of {outcome_name(result)}" if amounts.is_ratio(result) else ""
    kind = "linear probability model" if attrs["binary"] else "linear model"
    data = counted(attrs["total_subjects"], "subject")
    if attrs["total_observations"] > attrs["total_subjects"]:
        data = f"{counted(attrs['total_observations'], 'reading')} of {data}"
    effect = f"a linear effect of {name}" if attrs["is_exposure"] else f"an effect of {name}"
    start = f"A {kind} of {outcome or outcome_name(result)} was fitted to {data}"
    if model["visits"] == "single":
        return f"{start}, with {effect}."
    if model["visits"] == "scheduled":
        trend, course = "a mean for each visit", "at each visit"
    else:
        trend = f"a natural cubic spline in time ({counted(model['trend_terms'], 'term')})"
        course = f"that follows a spline of {counted(model['course_terms'], 'term')}"
    course = "that is the same at all times" if model["course_terms"] == 1 else course
    return f"{start}, with {trend} and {effect} {course}."


def _covariates(result: xr.Dataset, model: dict[str, Any]) -> str:
    attrs, sentences = result.attrs, []
    left_out = (*model["dropped"], attrs["baseline"])
    if attrs["baseline"] and attrs["baseline"] not in model["dropped"]:
        slope = {
            "scheduled": ", with a slope at each visit",
            "irregular": ", with a slope that follows a spline in time",
        }.get(model["visits"], "")
        if model["course_terms"] == 1 or attrs["baseline"] in model["changing"]:
            slope = ""
        if model["terms"] == "flexible":
            slope = f" flexibly, by splines and products{slope}"
        what = attrs["baseline_rule"] or attrs["baseline"]
        sentences.append(f"It adjusted for the baseline ({what}){slope}.")
    if names := [name for name in stored_list(result, "adjust") if name not in left_out]:
        how = with_uses(result, names)
        if model["terms"] == "flexible":
            over_time = ", and over time" * (model["visits"] != "single")
            how = f"{how} flexibly, by splines and products{over_time}"
        sentences.append(f"It {'also ' * len(sentences)}adjusted for {how}.")
    if model["dropped"]:
        sentences.append(f"{joined(model['dropped'])} added nothing to the other terms.")
    return " ".join(sentences)


def _subject_means(result: xr.Dataset, model: dict[str, Any]) -> str:
    if not facts.is_within_subjects(result):
        changing = model["changing"]
        return f"Each reading had its own value of {joined(changing)}." if changing else ""
    return (
        "The subjects' means of the terms that change within them were added, so that the effect "
        f"of {result.attrs['group_name']} compares each subject with itself. It assumes that "
        "nothing carries over from earlier times."
    )


def _covariance(result: xr.Dataset, model: dict[str, Any]) -> str:
    if model["covariance"] == "independent":
        return "The coefficients were estimated by least squares."
    sample = model["covariance_subjects"]
    where = ""
    if sample < result.attrs["total_subjects"]:
        where = f", first in a sample of {sample:,} subjects"
    return (
        f"A subject's readings {_COVARIANCES[model['covariance']]}, fitted by REML{where}. The "
        "coefficients were estimated by generalised least squares. Any missing readings "
        "are taken to be missing at random."
    )


def _errors(result: xr.Dataset) -> str:
    attrs = result.attrs
    units = "subjects"
    if attrs["cluster"]:
        units = f"the {counted(attrs['n_clusters'], 'cluster')} of {attrs['cluster']}"
    return (
        f"Standard errors are robust (the CR2 sandwich over {units}), with Bell and McCaffrey's "
        "degrees of freedom."
    )


def _summaries(result: xr.Dataset, model: dict[str, Any]) -> str:
    sentences = []
    if facts.effect_varies(result):
        weights = "each visit alike"
        if model["visits"] == "irregular":
            weights = "each subject alike, at the times of its readings"
        sentences.append(f"The average and the slope weigh {weights}.")
    if amounts.is_ratio(result):
        sentences.append("Ratios are of geometric means.")
    if (count := facts.n_comparisons(result)) > 1:
        sentences.append(
            f"Adjusted intervals and p-values allow for the {count} comparisons with the reference."
        )
    return " ".join(sentences)
