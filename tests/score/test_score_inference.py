"""What the score test finds and does not find, and what must not change its answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from score_helpers import as_cohort, assert_same_answer, assert_same_curves, scored, study

import xmed

SEEDS = st.integers(0, 10_000)


def findings(result):
    return {part for part, pvalue in result.parts.items() if pvalue < 0.001}


def test_adjustment_removes_confounding_and_keeps_a_true_difference():
    alike = study(n=3000)
    assert scored(alike).pvalue < 1e-30
    assert scored(alike, adjust=["age", "sex"]).pvalue > 0.001
    shifted = scored(study(n=3000, shift=0.4), adjust=["age", "sex"])
    assert findings(shifted) == {"level"}
    assert shifted.effect_interval[0] > 0


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("level", lambda z, t: z + 0.4),
        ("course", lambda z, t: z + 0.15 * (t - 5)),
        ("course", lambda z, t: z + 0.5 * np.cos(0.6 * np.pi * t)),
        ("shape", lambda z, t: 1.5 * z),
    ],
)
def test_each_part_answers_its_own_question(part, change):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(1000), 6)
    t, z = 10 * rng.random(len(ids)), rng.normal(size=1000)[ids] + rng.normal(size=len(ids))
    table = pd.DataFrame({"id": ids, "t": t, "z": np.where(ids % 2, z, change(z, t)), "g": ids % 2})
    assert findings(scored(table)) == {part}


def test_a_small_group_without_a_rare_event_is_no_finding():
    # A plain sandwich variance would be next to zero here, and give a z-score of about 4.
    ids = np.arange(1000)
    table = pd.DataFrame({"id": ids, "t": 0, "z": 1.0 * (ids >= 950), "g": 1 * (ids >= 20)})
    result = scored(table)
    assert result.pvalue > stats.binom.pmf(0, 20, 0.05) / 2
    assert result.effect_interval[0] < result.effect < 0 < result.effect_interval[1]


def test_copies_of_a_subject_in_its_cluster_add_no_evidence():
    table = study(n=400, shift=1.2).assign(t=lambda table: table["t"] // 3, ward=lambda t: t["id"])
    copies = pd.concat([table.assign(id=table["id"] + 400 * k) for k in range(4)])
    once, clustered = scored(table), scored(copies, cluster="ward")
    assert clustered.effect_error == pytest.approx(once.effect_error, rel=0.01)
    assert scored(copies).effect_error == pytest.approx(once.effect_error / 2, rel=0.01)
    assert_same_answer(once, scored(table, cluster="ward"))


def test_each_pair_is_the_test_of_its_own_subjects():
    table, adjust = study(n=300, shift=0.8, n_groups=3), ["age", "sex"]
    result = scored(table, adjust=adjust)
    pairs = result.pairwise
    assert pairs[["first", "second"]].values.tolist() == [[0, 1], [0, 2], [1, 2]]
    for row in pairs.itertuples():
        alone = scored(table[table["g"].isin([row.first, row.second])], adjust=adjust)
        assert (row.pvalue, row.effect) == pytest.approx((alone.pvalue, alone.effect))
    ordered = pairs.sort_values("pvalue")
    holm = np.maximum.accumulate(ordered["pvalue"] * [3, 2, 1]).clip(upper=1)
    np.testing.assert_allclose(ordered["pvalue_holm"], holm)
    assert result.effect == pairs["effect"][0]
    assert result.curves["effect"].dims == ("pair", "time")
    reordered = scored(table, adjust=adjust, groups=[2, 0, 1])
    assert reordered.pvalue == pytest.approx(result.pvalue)


def test_a_pvalue_never_shows_as_zero():
    result = scored(study(n=6000, shift=9))
    assert result.pvalue == 1e-300
    assert -np.inf < result.log10_pvalue < -400
    assert f"e{int(np.floor(result.log10_pvalue))}" in repr(result)


@pytest.mark.parametrize("values", [lambda table: 3.0, lambda table: 1.0 * (table["sex"] == "f")])
def test_values_that_the_covariates_fix_give_no_evidence(values):
    result = scored(study(visits=(1, 2)).assign(z=values, t=0), adjust="sex")
    assert result.pvalue == 1
    assert (result.effect, *result.effect_interval) == pytest.approx((0, 0, 0), abs=1e-7)
    assert "never varies" in repr(result)
    assert result.intervals == []


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([None, "ward"]))
def test_only_the_order_of_values_and_of_times_matters(seed, cluster):
    table, options = study(seed), {"adjust": ["age", "sex"], "cluster": cluster}
    bent = table.assign(z=np.exp(table["z"]), t=table["t"] ** 3 - 5, age=12 * table["age"] + 7)
    renamed = bent.assign(id=(bent["id"] * 37) % 1009).sample(frac=1, random_state=seed)
    assert_same_answer(scored(table, **options), scored(renamed, **options))


@settings(max_examples=10)
@given(SEEDS, st.booleans())
def test_swapping_the_groups_or_the_sign_turns_the_effect_round(seed, swap):
    table = study(seed, shift=0.3)
    one = scored(table, adjust="age")
    turned = {"groups": [1, 0]} if swap else {}
    other = scored(table if swap else table.assign(z=-table["z"]), adjust="age", **turned)
    assert other.parts == pytest.approx(one.parts)
    assert other.effect_interval[::-1] == pytest.approx([-end for end in one.effect_interval])
    assert min(one.parts.values()) >= one.pvalue


@pytest.mark.parametrize("kind", ["text", "boolean", "date", "duration", "objects"])
def test_a_covariate_counts_the_same_in_any_type(kind):
    table = study()
    days = pd.to_timedelta(table["age"] * 365, "D")
    name, column = {
        "text": ("sex", table["sex"].map({"f": "Frau", "m": "Herr"})),
        "boolean": ("sex", table["sex"] == "m"),
        "date": ("age", pd.Timestamp("1950-01-01") + days),
        "duration": ("age", days),
        "objects": ("age", (pd.Timestamp("1950-01-01") + days).dt.date),
    }[kind]
    cohort = xmed.from_dataframe(table, subject="id", time="t", values="z", covariates=["g", name])
    retyped = cohort.assign(other=("subject", column.groupby(table["id"]).first().to_numpy()))
    assert_same_answer(scored(cohort, adjust=name), scored(retyped, adjust="other"))


def test_numbers_that_are_marked_as_categories_are_levels():
    cohort = as_cohort(study(n=300))
    sites = cohort["ward"].values % 9
    cohort = cohort.assign(a=("subject", pd.Categorical(sites)), b=("subject", sites.astype(str)))
    assert_same_answer(scored(cohort, adjust="b"), scored(cohort, adjust="a"))


def test_constant_repeated_and_collinear_covariates_do_no_harm():
    table = study(n=400, shift=0.3).eval("months = 12 * age").eval("male = sex == 'm'")
    table = table.assign(one=0.1, country="NZ", mix=table["age"] + 9.5 * table["male"])
    plain = scored(table, adjust=["age", "sex"])
    padded = scored(table, adjust=["age", "one", "sex", "months", "country", "male", "age"])
    assert_same_answer(plain, padded)
    assert padded.balance.loc[["one", "country"], ["before", "after"]].values.max() == 0
    collinear = scored(table, adjust=["age", "sex", "mix"])
    assert abs(collinear.effect - plain.effect) < 0.3 * plain.effect_error
    assert collinear.effect_error == pytest.approx(plain.effect_error, rel=0.05)


def test_rare_levels_and_a_mistyped_number_do_no_harm():
    table = study(n=400, shift=0.3)
    plain = scored(table, adjust=["age", "sex"])
    table.loc[table["id"] < 4, "sex"] = table["id"].astype(str)
    table.loc[table["id"] == 9, "age"] = 5e7
    result = scored(table, adjust=["age", "sex"])
    assert result.warnings == []
    assert abs(result.effect - plain.effect) < 0.5 * plain.effect_error


def test_subjects_who_lack_a_covariate_are_left_out_and_counted():
    table, options = study(n=6000, visits=(1, 3)), {"adjust": ["age", "sex"], "cluster": "ward"}
    gaps = table.assign(
        age=table["age"].where(table["id"] % 50 > 0),
        sex=table["sex"].where(table["id"] % 75 > 0),
        ward=table["ward"].where(table["id"] != 1),
    )
    result = scored(gaps, **options)
    assert_same_answer(scored(gaps.dropna(), **options), result)
    assert result.to_dataset()["n_subjects_left_out"].sum() == 120 + 80 - 40 + 1
    assert "no age: 120; subjects with no sex: 80" in " ".join(repr(result).split())


def test_a_domain_keeps_to_its_readings():
    table = study()
    result, inside = scored(table, domain=(2, 7)), table[table["t"].between(2, 7)]
    assert_same_answer(scored(inside), result)
    assert_same_curves(scored(inside), result)
    assert result.to_dataset()["n_observations_outside"].sum() == len(table) - len(inside)
    assert result.domain == (inside["t"].min(), inside["t"].max())


def with_pandas_baseline(table):
    before = table[table["t"] <= 0].dropna(subset="z")
    last = before[before["t"] == before.groupby("id")["t"].transform("max")]
    return table[table["t"] > 0].assign(start=table["id"].map(last.groupby("id")["z"].mean()))


def test_the_baseline_is_the_last_reading_up_to_time_zero():
    table = study(n=300, shift=0.5, visits=(2, 9)).assign(t=lambda table: table["t"].round() - 3)
    table.loc[::11, "z"] = np.nan
    assert table[table["t"] == 0].duplicated("id").any()
    later = with_pandas_baseline(table)
    result, expected = (
        scored(table, adjust=["baseline", "sex"]),
        scored(later, adjust=["start", "sex"]),
    )
    assert_same_answer(expected, result)
    lacking = later.dropna(subset="z").groupby("id")["start"].first().isna().sum()
    assert result.to_dataset()["n_subjects_incomplete"].sum() == lacking > 0
    assert f"subjects with no baseline: {lacking}" in " ".join(repr(result).split())


def test_a_covariate_called_baseline_comes_first():
    table = study().assign(t=lambda table: table["t"] - 3)
    own = scored(table.rename(columns={"age": "baseline"}), adjust="baseline")
    assert_same_answer(scored(table, adjust="age"), own)
