"""An estimate's answer in plain words. An interval around zero is never read as no difference."""

from __future__ import annotations

import json
import math
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from xmed._cohort.definition import counted
from xmed._estimate.scale import SCALES
from xmed._estimate.tables import (
    MOST_SHOWN,
    confidence_text,
    effect_varies,
    event_name,
    group_called,
    has_course,
    imputed,
    is_each_time,
    is_linked,
    is_ratio,
    is_within_subjects,
    many_have_left,
    mean_name,
    model_of,
    n_comparisons,
    numbered_rows,
    observed,
    question_fields,
    risk_name,
    since_heading,
    since_start_cells,
    slope_cells,
    subgroup_cells,
    subgroups,
    summary_cells,
    tested_rows,
    time_step,
    visit_cells,
)
from xmed._report.comparability import lacking_counts, population_text, side_by_side, weights_row
from xmed._report.format import stored_list
from xmed._report.text import (
    amount_text,
    at_one_visit,
    at_times,
    confounding_caveat,
    definition,
    difference_in_words,
    digits_for,
    direction,
    domain_text,
    interval_text,
    joined,
    left_out_row,
    missing_readings,
    named_rows,
    number,
    outcome_name,
    p_equals,
    paragraph,
    printable,
    pvalue_text,
    some_of,
    text_table,
    with_interval,
    with_uses,
)
from xmed._study.arithmetic.multiplicity import runs
from xmed._study.options import EACH

_MOST_SENTENCES, _MOST_STRETCHES = 3, 5
_FEW_CHANGE = 0.05  # of the subjects; a slip in the data may be all that changes
_FEWEST_DF = 4  # of a time since the start, to be told in words
_FEWEST_TO_TRUST = 100  # subjects who change


def finding(result: xr.Dataset) -> str:
    overall = _overall_finding(result)
    return (
        f"{_interaction(result)} For everyone together: {overall}" if subgroups(result) else overall
    )


def when_tested(result: xr.Dataset) -> str:
    """Such as " at week 6", of the subgroups' effects."""
    by = subgroups(result) or {}
    if by["tested_at"] is not None:
        return f" at {at_times(result, [[by['tested_at']]])}"
    if by["span"] is None:
        return " among those who had started"
    if by["span"][0] == by["span"][1]:
        return f" at {at_times(result, [by['span']])}" * has_course(result)
    how = "as one effect" if by["is_constant"] else "on average"
    return f" {how} from {at_times(result, [by['span']])}"


def _interaction(result: xr.Dataset) -> str:
    by, labels = subgroups(result) or {}, result["subgroup"].values
    name, test, ratio = by["name"], by["test"], is_ratio(result)
    measure = SCALES[result.attrs["scale"]].measure
    what = f"The {measure} by {result.attrs['group_name']}{when_tested(result)}"
    if test is None:
        return f"There are too few subjects or clusters to test for an interaction with {name}."
    is_clear = test["pvalue"] < 1 - result.attrs["confidence"]
    which = f" that have an estimate, {joined(labels)}" * by["lacks_some"]
    sentences = [
        f"{what} {'differs' if is_clear else 'does not clearly differ'} between the subgroups of "
        f"{name}{which} (interaction {p_equals(test['pvalue'], brief=True)})."
    ]
    gaps = tested_rows(result, "interaction")
    if len(gaps) == 1:
        gap, own = gaps.iloc[0], tested_rows(result, "subrow")
        factor = 100 if result.attrs["binary"] and not ratio else 1
        first, second, between = (
            with_interval(factor * row.estimate, factor * row.low, factor * row.high, ratio)
            for row in (*own.itertuples(), gap)
        )
        sentences.append(
            f"For {result['contrast'].values[0]}{', in percentage points,' * (factor > 1)} it was "
            f"{first} where {name} = {labels[0]} and {second} where {name} = {labels[1]}: a "
            f"{'ratio' if ratio else 'gap'} of {between}."
        )
    sentences.append(
        f"If {name} was not randomised, other things that go with it may explain that."
        if is_clear
        else "That does not show that it is the same in each."
    )
    return " ".join(sentences)


def _overall_finding(result: xr.Dataset) -> str:
    rows = numbered_rows(result).dropna(subset="estimate")
    is_between = result["contrast_compares"].values[rows["contrast"]] == "between"
    averages, visits = (
        rows[(rows["summary"] == "average") & ~is_between],
        rows.query("summary == 'at'"),
    )
    last = visits[visits["time"] == visits["time"].max()]
    if result.attrs["times_were_chosen"] and len(last) == len(visits) > 0:
        chosen = [last, averages]
    elif model_of(result)["visits"] == "scheduled" and not (
        is_within_subjects(result) or imputed(result) or is_each_time(result)
    ):
        chosen = [averages, last]
    else:
        chosen = [averages]
    several = n_comparisons(result) > 1
    told = [row for part in chosen[: 1 if several else 2] for row in part.itertuples()]
    if len(told) > _MOST_SENTENCES:
        told.sort(key=lambda row: row.pvalue_adjusted)
    sentences = [
        _sentence(result, row, says_when=not (several and place))
        for place, row in enumerate(told[:_MOST_SENTENCES])
    ]
    if len(told) > _MOST_SENTENCES:
        sentences.append(
            f"The table has the other {len(told) - _MOST_SENTENCES}, which are less clear."
        )
    if several:
        sentences.append(
            f"These intervals and p-values allow for the {n_comparisons(result)} comparisons."
        )
    if is_each_time(result):
        sentences = [*_each_time(result), *sentences]
    sentences += (_since_the_start(result, rows) or _whom(result)) + _paired(result)
    sentences += _as_if_all_had_stayed(result) + _takes_in_the_start(result, visits)
    if result.attrs["scale"] == "odds" and has_course(result):
        sentences.append(
            "This odds ratio compares populations' risks. A mixed model's, of one subject's own "
            "risks, would lie further from 1."
        )
    told_between = [] if several else list(rows[is_between].itertuples())
    sentences += [_sentence(result, row) for row in told_between]
    is_clear, pvalue = any(_is_clear(result, row) for row in told), float(result["pvalue"])
    if is_each_time(result):
        is_clear |= pvalue <= 1 - result.attrs["confidence"]
    elif not is_clear and effect_varies(result) and pvalue < 1 - result.attrs["confidence"]:
        sentences.append(
            "But the test of all times together finds a difference "
            f"({p_equals(pvalue, brief=True)}): "
            "see the table by time."
        )
    is_within, changed = is_within_subjects(result), result.attrs["n_subjects_changing"]
    if (
        is_within
        and changed < _FEWEST_TO_TRUST
        and changed <= _FEW_CHANGE * result.attrs["total_subjects"]
    ):
        sentences.append(
            f"The estimate within subjects rests on only {changed:,} of the "
            f"{result.attrs['total_subjects']:,}: check that {result.attrs['group_name']} really "
            "changes in them."
        )
    if is_clear or any(_is_clear(result, row) for row in told_between):
        sentences.append(caveat(result, is_within or bool(imputed(result))))
    return " ".join(sentences)


def _paired(result: xr.Dataset) -> list[str]:
    if not (member := result.attrs.get("paired_by")):
        return []
    sentence = f"Each {member} is compared with itself."
    if "/" in member and result.attrs["cluster"] == member:
        outer = member.partition("/")[0]
        sentence += f" If those of one {outer} go together, give it as cluster (--cluster)."
    return [sentence]


def _each_time(result: xr.Dataset) -> list[str]:
    """Where the band leaves out no difference."""
    null, times = float(is_ratio(result)), result["time"].values
    is_clear = ((result["band_low"] > null) | (result["band_high"] < null)).any("contrast").values
    pvalue = p_equals(float(result["pvalue"]), brief=True)
    verdict = "a" if result["pvalue"] <= 1 - result.attrs["confidence"] else "no clear"
    sentences = [f"The {len(times):,} times together show {verdict} difference ({pvalue})."]
    if stretches := [times[list(ends)].tolist() for ends in runs(is_clear)]:
        more = f", and in {len(stretches) - _MOST_STRETCHES:,} later stretches"
        sentences.append(
            f"The band for all of them{' leans more on normal errors, and' * (verdict != 'a')} "
            f"shows one at {at_times(result, stretches[:_MOST_STRETCHES])}"
            f"{more * (len(stretches) > _MOST_STRETCHES)}."
        )
    return sentences


def _whom(result: xr.Dataset) -> list[str]:
    """Results before format 4 do not say."""
    name, about = result.attrs["group_name"], model_of(result).get("population")
    weighted = f", weighted by {result.attrs['weights']}" * bool(result.attrs["weights"])
    if about is None or not (weighted or stored_list(result, "adjust")):
        return []
    who = population_text(result) if stored_list(result, "adjust") else "all the subjects"
    if stored_list(result, "adjust") and about == "overlap" and model_of(result)["balanced"]:
        who += ", which in a randomised trial is everyone"
    if is_within_subjects(result):
        who = f"the subjects whose {name} changes"
    elif result.attrs["is_exposure"] and stored_list(result, "adjust"):
        who = f"the subjects whose {name} the covariates predict least well, more than the others"
    return [f"This is about {who}{weighted}."]


def _takes_in_the_start(result: xr.Dataset, visits: pd.DataFrame) -> list[str]:
    """Where the groups are alike at time zero and differ later, as in a trial."""
    early, later = (
        visits[own]["pvalue_adjusted"] for own in (visits["time"] <= 0, visits["time"] > 0)
    )
    is_visit = model_of(result)["visits"] == "scheduled" and not (
        is_each_time(result) or imputed(result)
    )
    if not (is_visit and early.min() > 0.01 and later.min() < 0.05) or is_within_subjects(result):
        return []
    first = at_times(result, [visits["time"][visits["time"] <= 0].agg(["min", "max"]).tolist()])
    return [
        f"The average takes in {first}. If that is before treatment, it understates the effect: "
        "give adjust='baseline' (--adjust baseline)."
    ]


def _as_if_all_had_stayed(result: xr.Dataset) -> list[str]:
    """Only where those who stayed have drifted from the means. The table's key says it too."""
    if not many_have_left(result):
        return []
    gaps = observed(result) - result["visit_mean"].values
    differ_anyway = gaps.shape[1] > 1 and not model_of(result)["balanced"]
    drift = gaps[:, -1] - (gaps[:, 0] if differ_anyway else 0)
    if not (2 * abs(drift) > (result["visit_mean_high"] - result["visit_mean_low"])[:, -1]).any():
        return []
    last, total = float(result["visit"][-1]), result.attrs["total_subjects"]
    count = int(result["visit_subjects"][:, -1].sum())
    seen = "seen" if model_of(result)["visits"] == "scheduled" else "still followed"
    return [
        f"At {at_times(result, [(last, last)])}, only {count:,} of the {total:,} subjects were "
        f"{seen}. The {mean_name(result)}s are as if all had stayed, dead or not, and differ from "
        "those observed."
    ]


def _since_the_start(result: xr.Dataset, rows: pd.DataFrame) -> list[str]:
    if not (found := imputed(result)):
        return []
    started, after = group_called(result, found["group"]), rows.query("summary == 'since start'")
    sentences = [
        f"This is about those who changed to {started}, against how they would have fared."
    ]
    if len(after := after[(after["time"] >= 0) & (after["df"] >= _FEWEST_DF)]) > 1:
        factor, measure = 1, SCALES[result.attrs["scale"]].measure
        if result.attrs["binary"]:
            factor, measure = 100, "difference in percentage points"
        ends = after[["estimate", "low", "high", "time"]].to_numpy()[[0, -1]] * [*[factor] * 3, 1]
        first, last = (
            f"{with_interval(size, low, high, is_ratio(result))} at {number(time)}"
            for size, low, high, time in ends
        )
        sentences.append(f"By {since_heading(result)}, the {measure} was {first} and {last}.")
    return sentences


def caveat(result: xr.Dataset, is_within: bool) -> str:
    """Of an estimate or a screen. Within subjects, what changes over time can still confound."""
    if is_within or result.attrs["is_exposure"]:
        name = result.attrs["group_name"]
        return f"If {name} was not randomised, other things that vary with it may explain this."
    return confounding_caveat(stored_list(result, "adjust"))


def _is_clear(result: xr.Dataset, row: Any) -> bool:
    return not row.low_adjusted <= float(is_ratio(result)) <= row.high_adjusted


def _sentence(result: xr.Dataset, row: Any, says_when: bool = True) -> str:
    compares = result["contrast_compares"].values[row.contrast]
    opening = [] if compares == "subjects" else [f"{compares} subjects"]
    if row.summary == "at":
        opening.append(f"at {at_times(result, [(row.time, row.time)], with_origin=True)}")
    elif has_course(result) and compares != "between":
        span, is_scheduled = domain_text(result), model_of(result)["visits"] == "scheduled"
        opening.append(
            f"on average {f'from {span}' if is_scheduled else f'over follow-up ({span})'}"
        )
    elif visit := at_one_visit(result).strip():
        opening.append(visit)
    start = "".join(f"{each}, " for each in opening) if says_when else ""
    size, limits = (_ratio if is_ratio(result) else _difference)(result, row)
    doubt = "" if _is_clear(result, row) else ", which is not a clear difference"
    what = outcome_name(result)
    if result.attrs["binary"] or is_ratio(result):
        what = risk_name(result) if result.attrs["binary"] else f"{mean_name(result)} of {what}"
        what = f"odds of {event_name(result)}" if result.attrs["scale"] == "odds" else what
        what = f"{'the' if start else 'The'} {what}"
    was = "were" if result.attrs["scale"] == "odds" else "was"
    return (
        f"{start[:1].upper()}{start[1:]}{what} {was} {size} {_who(result, row.contrast)} "
        f"({limits}; {p_equals(row.pvalue_adjusted, brief=True)}){doubt}."
    )


def _who(result: xr.Dataset, contrast: int) -> str:
    compares, name = result["contrast_compares"].values[contrast], result.attrs["group_name"]
    if result.attrs["is_exposure"]:
        unit = result.attrs["exposure_units"] or "unit"
        return f"for each {unit} more of {'their mean ' * (compares == 'between')}{name}"
    group = group_called(result, int(result["contrast_group"][contrast]))
    reference = group_called(result, result.attrs["reference"])
    if compares == "between":
        return f"along a line from none of their readings with {group} to all of them"
    return f"with {group} than with {reference}"


def _difference(result: xr.Dataset, row: Any) -> tuple[str, str]:
    factor, units = 1, result.attrs["outcome_units"]
    if result.attrs["binary"]:
        factor, units = 100, "%"
    estimate, low, high = (factor * x for x in (row.estimate, row.low_adjusted, row.high_adjusted))
    size, ends = difference_in_words(estimate, low, high, units)
    return size, f"{confidence_text(result)} interval {ends}"


def _ratio(result: xr.Dataset, row: Any) -> tuple[str, str]:
    low, high = row.low_adjusted, row.high_adjusted
    digits = digits_for(low, high, True)
    percent = amount_text(100 * abs(row.estimate - 1), max(digits - 2, 0))
    ratio = amount_text(row.estimate, digits)
    limits = f"{confidence_text(result)} interval {interval_text(low, high, True)}"
    return (
        f"{percent}% {direction(row.estimate - 1)}",
        f"{SCALES[result.attrs['scale']].measure} {ratio}, {limits}",
    )


# --- An estimate as named rows and small tables, for the terminal, notebooks and reports.


SOURCE = (
    "xmed's estimate: a regression model for repeated measures, with robust standard errors. "
    "xmed's manual gives its formulas and sources."
)
_WORD_COLUMNS = ("contrast", "summary", "group", "subgroup")


def title(result: xr.Dataset) -> str:
    return f"Estimate of {outcome_name(result)} by {result.attrs['group_name']}"


def answers(result: xr.Dataset) -> dict[str, str]:
    """The one test of all times and groups, unless it would only repeat the one estimate."""
    several, over_time, found = n_comparisons(result) > 1, effect_varies(result), {}
    if (by := subgroups(result)) and by["test"]:
        found["interaction"] = _f_test(by["test"], f"a difference by {by['name']}")
    what = f"{'any' if several else 'a'} difference{' at any time' * over_time}"
    if is_each_time(result):
        pvalue, largest = p_equals(float(result["pvalue"]), brief=True), float(result["statistic"])
        found["overall test"] = f"{pvalue} for {what} (the largest t is {largest:.3g})"
    elif several or over_time:
        found["overall test"] = (
            f"none: there are too few subjects or clusters to test for {what}"
            if math.isnan(result["pvalue"])
            else _f_test(result, what)
        )
    return found


def _f_test(test: Any, what: str) -> str:
    names = "pvalue", "statistic", "df", "denominator_df"
    pvalue, statistic, df, rest = (float(test[name]) for name in names)
    return (
        f"{p_equals(pvalue, brief=True)} for {what} "
        f"(F = {statistic:.3g} on {df:g} and {rest:,.{int(rest < 100)}f} df)"
    )


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    found = {"By subgroup": subgroup_cells(result)} if subgroups(result) else {}
    found["Estimates"] = summary_cells(result)
    if "group_slope" in result and time_step(result)[1] == "year":
        found["Each group's own slope"] = slope_cells(result)
    if imputed(result):
        found["By time since the start"] = since_start_cells(result)
    by_visit = "By visit" if model_of(result)["visits"] == "scheduled" else "By time"
    if has_course(result) or not result.attrs["is_exposure"]:
        found[by_visit if has_course(result) else "Groups"] = visit_cells(result)
    return found


def crude_table(result: xr.Dataset) -> pd.DataFrame:
    averages, rows = numbered_rows(result).query("summary == 'average'"), {}
    for row in averages.itertuples():
        both = result["crude_estimate"].values[row.contrast], (row.estimate, row.low, row.high)
        name = f"{result['contrast'].values[row.contrast]} ({confidence_text(result)} interval)"
        rows[name] = [with_interval(a, low, high, is_ratio(result)) for a, low, high in both]
    pvalues = 10 ** float(result["crude_log10_pvalue"]), float(result["pvalue"])
    rows["p-value of any difference"] = [pvalue_text(each, brief=True) for each in pvalues]
    return side_by_side(rows)


def weighting_note(result: xr.Dataset) -> str:
    if result.attrs.get("population", "overlap") != "overlap":
        return (
            f"The estimate adjusts by regression. The weights shown here are for the same people: "
            f"{population_text(result)}."
        )
    return (
        "The estimate adjusts by regression, which weighs subjects about as the overlap weights "
        f"shown here do. So its difference is nearest to that among {population_text(result)}."
    )


def settings(result: xr.Dataset) -> dict[str, str]:
    attrs, model = result.attrs, model_of(result)
    rows = {"subjects": _subjects(result)}
    if not attrs["is_exposure"]:
        rows["reference"] = group_called(result, attrs["reference"])
    rows |= weights_row(result)
    if found := imputed(result):
        rows["imputed"] = (
            f"{found['n_readings']:,} of the {found['n_treated_readings']:,} readings with "
            f"{group_called(result, found['group'])}, from "
            + counted(found["n_subjects"], "subject")
        )
        if found["n_readings"] < found["n_treated_readings"]:
            rows["imputed"] += (
                f"; the rest are of {found['levels']} never seen before their start, or at times "
                "when too few had not started"
            )
        if found["n_after_a_stop"]:
            rows["imputed"] += (
                f". Not used: {counted(found['n_after_a_stop'], 'reading')} after a stop"
            )
    elif model["changing"]:
        rows["changing"] = _changing(result, model["changing"])
    if by := subgroups(result):
        rows["subgroups"] = (
            f"by {by['name']}{when_tested(result)}. The other tables are of everyone"
        )
        if by["n_unlabelled"]:
            rows["subgroups"] += f", with the {by['n_unlabelled']:,} who have no {by['name']}"
    if attrs["binary"] and attrs["scale"] == "linear" and not found:
        rows["scale"] = "a difference in risk. For a ratio, give scale='odds' or 'risk' (--scale)."
    if model["terms"] == "flexible":
        rows["terms"] = (
            "flexible, which is the default in a large cohort or where the covariates predict "
            f"{attrs['group_name']}. For an analysis plan's linear terms, give terms='linear' "
            "(--terms linear)."
        )
    if model.get("has_long_schedule"):
        rows["times"] = (
            "are shared, and smoothed over. To find a brief difference, give at='each' (--at each)."
        )
    if has_course(result):
        if model["span"] != model["compared"]:
            rows["times used"] = at_times(result, [model["span"]], with_origin=True)
        rows["table"] = _table_key(result, model["visits"])
    return {**rows, **_left_out(result), "methods": methods_paragraph(result)}


def _subjects(result: xr.Dataset) -> str:
    attrs = result.attrs
    words = f"{attrs['total_subjects']:,}"
    if not attrs["is_exposure"]:
        sizes = zip(result["group"].values, result["n_subjects"].values, strict=True)
        ever = "ever " * is_within_subjects(result)
        words += f" ({ever}{', '.join(f'{label}: {count:,}' for label, count in sizes)})"
    if attrs["total_observations"] == attrs["total_subjects"]:
        return words
    return f"{words}, with {attrs['total_observations']:,} readings"


def _changing(result: xr.Dataset, names: list[str]) -> str:
    words = f"{joined(names)} change{'s' * (len(names) == 1)} within subjects"
    if not is_within_subjects(result):
        return words
    count, name = result.attrs["n_subjects_changing"], result.attrs["group_name"]
    return f"{words}. The estimate within subjects rests on the {count:,} whose {name} changes."


def _table_key(result: xr.Dataset, visits: str) -> str:
    who = "seen at the visit" if visits == "scheduled" else "followed until then"
    mean = f"the {mean_name(result)}s are the model's adjusted ones"
    if offset := result.attrs.get("offset"):
        mean += f", for each unit of {offset}"
    if imputed(result):
        return (
            f"n and both {mean_name(result)}s are of those who had started: as they were seen, and "
            "as imputed had they not"
        )
    if result.attrs["is_exposure"]:
        mean += f", at {result.attrs['group_name']} = {number(result.attrs['exposure_mean'])}"
    if is_each_time(result) and (count := result.sizes["visit"]) > MOST_SHOWN:
        mean += f". It shows {MOST_SHOWN} of the {count:,} times, with the clearest"
    if many_have_left(result):
        when = "then" if visits == "scheduled" else "near that time"
        mean += f", as if all had stayed, dead or not; the observed ones are of those seen {when}"
    return f"n counts the subjects {who}; {mean}"


def _left_out(result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    unread = result["n_subjects_left_out"] - result["n_subjects_incomplete"]
    beyond = "beyond the groups' common follow-up"
    beyond = "with nothing to be compared with" if is_each_time(result) else beyond
    counts = {
        f"subjects with no {attrs['group_name']}": attrs["n_subjects_unlabelled"],
        "subjects with no reading to use": unread.sum(),
        f"subjects whose {attrs.get('paired_by')} lacks a group": attrs.get("n_subjects_unpaired"),
        **lacking_counts(result),
        **missing_readings(result),
        "readings that lack a covariate": attrs["n_observations_incomplete"],
        _outside(result): result["n_observations_outside"].sum(),
        f"readings {beyond}": attrs["n_observations_beyond"],
    }
    return left_out_row(counts)


def _outside(result: xr.Dataset) -> str:
    if not result.attrs["baseline"]:
        return "readings outside the domain"
    return f"readings up to the baseline{' or outside the domain' * result.attrs['has_domain']}"


def as_text(result: xr.Dataset, with_warnings: bool = True) -> str:
    warnings = stored_list(result, "warnings") if with_warnings else []
    blocks = [
        title(result),
        paragraph(finding(result)),
        *(paragraph(warning, "Warning: ") for warning in warnings),
        *(text_table(table, left=_WORD_COLUMNS) for table in tables(result).values()),
        named_rows(answers(result) | settings(result)),
        definition(result),
    ]
    return printable("\n\n".join(filter(None, blocks)))


# --- What is said of a screen of estimates, beyond what is said of every screen.


def screen_caveat(screen: xr.Dataset) -> str:
    is_within = _is_within_subjects(screen)
    how = f"Each subject is compared with itself, since {screen.attrs['group_name']} changes. "
    return " ".join([how * is_within + caveat(screen, is_within), *_paired(screen)])


def _contrasts(screen: xr.Dataset) -> list[str]:
    return sorted(set(screen["contrast"].values) - {""})


def _is_within_subjects(screen: xr.Dataset) -> bool:
    return any(name.endswith("within subjects") for name in _contrasts(screen))


def _compared(screen: xr.Dataset) -> str:
    name = screen.attrs["group_name"]
    if screen.attrs["is_exposure"]:
        return f"for one unit of {name}"
    if screen.sizes["group"] > 2:
        return f"for the group of {name} that differs most clearly from the reference"
    return f"for {name}: {joined(_contrasts(screen))}" if _contrasts(screen) else f"by {name}"


def screen_contrast(screen: xr.Dataset) -> str:
    """For the forest's axis."""
    compared = _compared(screen) if is_linked(screen) else _compared(screen).replace(" / ", " - ")
    return f"{SCALES[screen.attrs['scale']].standardised}, {compared}"


def screen_settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    attrs, at = screen.attrs, json.loads(screen.attrs["at"])
    measure = "ratio of geometric means" if is_ratio(screen) else "difference in means"
    measure = SCALES[attrs["scale"]].measure if is_linked(screen) else measure
    measure += f" of a reading {attrs['threshold']}" if attrs.get("threshold") else ""
    if at == EACH:
        when = " at each time, among those seen then"
    elif at is not None:
        when = f" at {at_times(screen, [(at, at)], with_origin=True)}"
    else:
        is_repeated = screen["slope"].notnull() | ~screen["covariance"].isin(["independent", ""])
        when = " on average over time" if is_repeated.any() else ""
    rows = {"estimate": f"{measure}{when}, {_compared(screen)}"}
    if at == EACH:
        rows["familywise"] = (
            f"from the largest statistic under {attrs['n_resamples']:,} {attrs['resamples_are']} "
            f"(seed {attrs['seed']})"
        )
    if screen.sizes["group"] > 2:
        rows["p-values"] = f"and intervals allow for the {screen.sizes['group'] - 1} comparisons"
    if domain := json.loads(attrs["domain"]):
        rows["domain"] = at_times(screen, [domain], with_origin=True)
    if names := stored_list(screen, "adjust"):
        rows["adjusted for"] = with_uses(screen, names)
    if attrs["baseline_rule"]:
        rows["baseline"] = attrs["baseline_rule"]
    if attrs["cluster"]:
        rows["clusters"] = attrs["cluster"]
    if names and attrs.get("population", "overlap") != "overlap":
        rows["population"] = population_text(screen)
    return {**rows, **weights_row(screen), **left_out}


def screen_columns(table: pd.DataFrame) -> dict[str, Any]:
    ratio = bool(table["measure"].astype(str).str.endswith("ratio").any())
    ends = table[["estimate", "low", "high"]].to_numpy(float)
    units = table["units"].where(table["measure"] != "risk difference", "risk")
    n_groups = table.filter(regex="^n_subjects_(?!incomplete$)").shape[1]
    is_plain = n_groups <= 2 and table["contrast"].nunique() <= 1  # the settings name it
    return {
        **({} if is_plain else {"contrast": table["contrast"]}),
        f"{'ratio' if ratio else 'difference'} (95% interval)": [
            with_interval(estimate, low, high, ratio) for estimate, low, high in ends
        ],
        **({"units": units} if not ratio and units.any() else {}),
        "p": table["pvalue"].map(partial(pvalue_text, brief=True)),
        **{
            f"p ({short})": table[name].map(partial(pvalue_text, brief=True))
            for short, name in (("BH", "pvalue_bh"), ("familywise", "pvalue_familywise"))
            if name in table
        },
        "caution": table["caution"],
    }


def screen_json(screen: xr.Dataset) -> dict[str, Any]:
    fields = {**question_fields(screen), "at": json.loads(screen.attrs["at"])}
    resampled = ("n_resamples", "seed") if fields["at"] == EACH else ()
    return fields | {name: int(screen.attrs[name]) for name in resampled}


# --- The model as it was fitted, in a paragraph for a paper's methods section.

_LINKED_MODELS = {
    "odds": "logistic model",
    "risk": "log-linear (modified Poisson) model",
    "rate": "log-linear (quasi-Poisson) model",
}
_COVARIANCES = {
    "unstructured": "had an unstructured covariance",
    "smooth": "had a covariance made of random spline coefficients, a serial term that decays "
    "exponentially, and noise",
    "exchangeable": "had an exchangeable covariance (a random intercept)",
}


def methods_paragraph(result: xr.Dataset) -> str:
    model = model_of(result)
    if imputed(result):
        parts = _imputation(result, model), _weights(result), _summaries(result, model)
        return " ".join(filter(None, parts))
    sentences = [
        _mean_model(result, model),
        _covariates(result, model),
        _weights(result),
        _subject_means(result, model),
        _covariance(result, model),
        *model["fallbacks"],
        _errors(result),
        "Intervals and p-values allow for skew, as Wilson's do." * model.get("allows_for_skew", 0),
        _summaries(result, model),
    ]
    return " ".join(filter(None, sentences))


def _imputation(result: xr.Dataset, model: dict[str, Any]) -> str:
    attrs, found = result.attrs, model["imputed"]
    outcome = f"{'the logarithm of ' * is_ratio(result)}{outcome_name(result)}"
    trend = "a mean for each visit"
    if model["visits"] == "irregular":
        trend = f"a natural cubic spline in time ({counted(model['trend_terms'], 'term')})"
    terms = [f"a level for each {found['levels'][:-1]}", trend]
    if names := stored_list(result, "adjust"):
        terms.append(f"{model['terms']} terms of {with_uses(result, names)}")
    units = "subjects"
    if attrs["cluster"]:
        units = f"the {counted(attrs['n_clusters'], 'cluster')} of {attrs['cluster']}"
    return (
        f"Since {found['levels']} changed to {group_called(result, found['group'])} and seldom or "
        f"never back, its effect was estimated by imputation. A linear model of {outcome}, with "
        f"{joined(terms)}, was fitted by least squares to the readings before any change. A later "
        "reading's effect is its value less that model's. This assumes that without the change "
        "everyone would have followed the same trend, and that its time did not depend on the "
        "values. The start is the first reading after the change. "
        "Times before the start compare the last readings before it with earlier ones. "
        f"Standard errors are robust over {units}, halfway between the sandwich and the jackknife."
    )


def _mean_model(result: xr.Dataset, model: dict[str, Any]) -> str:
    attrs, name = result.attrs, result.attrs["group_name"]
    outcome = f"the logarithm of {outcome_name(result)}" if attrs["scale"] == "log" else ""
    outcome = event_name(result) if attrs.get("threshold") else outcome
    kind = "linear probability model" if attrs["binary"] else "linear model"
    kind = _LINKED_MODELS.get(attrs["scale"], kind)
    if attrs.get("offset"):
        outcome = f"{outcome_name(result)}, offset by the logarithm of {attrs['offset']},"
    data = counted(attrs["total_subjects"], "subject")
    if attrs["total_observations"] > attrs["total_subjects"]:
        data = f"{counted(attrs['total_observations'], 'reading')} of {data}"
    effect = f"a linear effect of {name}" if attrs["is_exposure"] else f"an effect of {name}"
    start = f"A {kind} of {outcome or outcome_name(result)} was fitted to {data}"
    if is_each_time(result):
        return f"{start}, separately at each time, with {effect}."
    if model["visits"] == "single":
        return f"{start}, with {effect}."
    if model["visits"] == "scheduled":
        trend, course = "a mean for each visit", "at each visit"
    else:
        trend = f"a natural cubic spline in time ({counted(model['trend_terms'], 'term')})"
        if count := model.get("n_shared_times"):
            trend += f", of which {count} are for times that many readings share,"
        course = f"that follows a spline of {counted(model['course_terms'], 'term')}"
    course = "that is a straight line in time" if model.get("course") == "linear" else course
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
        what += ", as the logarithm of a half more" * (attrs["scale"] == "rate")
        sentences.append(f"It adjusted for the baseline ({what}){slope}.")
    if names := [name for name in stored_list(result, "adjust") if name not in left_out]:
        how = with_uses(result, names)
        if model["terms"] == "flexible":
            over_time = ", and over time" * (model["visits"] != "single")
            how = f"{how} flexibly, by splines and products{over_time}"
        sentences.append(f"It {'also ' * len(sentences)}adjusted for {how}.")
    if attrs.get("population", "overlap") != "overlap" and sentences:
        sentences.append(
            "The effect could vary with the covariates, and was averaged over those of "
            f"{population_text(result)}."
        )
    if model["dropped"]:
        sentences.append(f"{some_of(model['dropped'])} added nothing to the other terms.")
    return " ".join(sentences)


def _weights(result: xr.Dataset) -> str:
    name = result.attrs["weights"]
    return f"Subjects were weighted by {name}, which was taken as known." if name else ""


def _subject_means(result: xr.Dataset, model: dict[str, Any]) -> str:
    if not is_within_subjects(result):
        changing = model["changing"]
        return f"Each reading had its own value of {joined(changing)}." if changing else ""
    return (
        "The subjects' means of the terms that change within them were added, so that the effect "
        f"of {result.attrs['group_name']} compares each subject with itself. It assumes that "
        "nothing carries over from earlier times."
    )


def _covariance(result: xr.Dataset, model: dict[str, Any]) -> str:
    if is_linked(result):
        return (
            "The coefficients solve generalised estimating equations (GEE) with an "
            f"{model['covariance']} working covariance, so ratios compare populations. Any missing "
            "readings are taken to be missing completely at random, given the covariates."
        )
    if model["covariance"] == "independent":
        return "The coefficients were estimated by least squares."
    sample = model["covariance_subjects"]
    where = ""
    if sample < result.attrs["total_subjects"]:
        where = f", first in a sample of {sample:,} subjects"
    if model.get("covariance_by_group"):
        where += (
            ". Each group had its own, because theirs differ and missed visits depend on earlier "
            "values" + "; and its own slope on the baseline" * bool(result.attrs["baseline"])
        )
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
    if effect_varies(result):
        how = "by its weight" if result.attrs["weights"] else "alike"
        weights = f"weigh each subject {how}, at the times of its readings"
        if model["visits"] != "irregular":
            weights = "weigh each visit alike"
        elif not imputed(result):
            weights = (
                "are over the times at which subjects were seen. At any time, subjects with more "
                "readings weigh more in the difference"
            )
        sentences.append(f"The average and the slope {weights}.")
    if is_each_time(result):
        sentences.append(
            "The overall test and the band are from the largest statistic under "
            f"{model['resamples']}. Any missing readings are taken to be missing completely at "
            "random, given the covariates."
        )
    if by := subgroups(result):
        same = ", and summarised over the same times" * (has_course(result) and not imputed(result))
        shared = " allowing for the clusters that they share," * bool(result.attrs["cluster"])
        sentences.append(
            f"Such a model was also fitted within each subgroup of {by['name']}{same}. Their "
            f"effects were compared by a Wald test,{shared} with Welch's degrees of freedom."
        )
    if result.attrs["scale"] == "log":
        sentences.append("Ratios are of geometric means.")
    if (count := n_comparisons(result)) > 1:
        sentences.append(
            f"Adjusted intervals and p-values allow for the {count} comparisons with the reference."
        )
    return " ".join(sentences)
