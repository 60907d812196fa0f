"""Effects in subgroups, their interaction, and each group's own slope."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from estimate_helpers import as_cohort, irregular_study, visit_trial
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.oneway import anova_generic

import xmed
from xmed._cli.main import main

NUMBERS = ["estimate", "error", "low", "high", "df", "pvalue"]


def estimate(table, **options):
    return quietly(xmed.estimate, as_cohort(table), "z", **{"group": "g", "by": "sex"} | options)


def with_sex(table, levels="FM"):
    return table.assign(sex=np.array(list(levels))[table["id"] // 6 % len(levels)])


def one_reading(n=240, seed=0, levels="FM", ward_effect=0.0):
    """Each ward has one arm, and both sexes."""
    rng, ids = np.random.default_rng(seed), np.arange(n)
    table = pd.DataFrame({"id": ids, "t": 0.0, "ward": ids % 40, "g": ids % 2})
    table["sex"] = rng.choice(list(levels), n)
    noise = rng.normal(size=n) * (1 + (table["sex"] == "M"))
    return table.assign(z=noise + ward_effect * rng.normal(size=40)[ids % 40] + table["g"])


def test_a_subgroup_has_its_own_analysis_and_everyone_keeps_theirs():
    table = with_sex(visit_trial(n=120))
    result = estimate(table, adjust="baseline")
    rows = result.table
    assert rows.columns[-1] == "subgroup"
    everyone = estimate(table, adjust="baseline", by=None)
    pd.testing.assert_frame_equal(rows[rows["subgroup"].isna()], everyone.table)
    assert everyone.interaction.columns.equals(rows.columns)
    assert everyone.interaction.empty
    own = [estimate(table[table["sex"] == s], adjust="baseline", by=None).table for s in "FM"]
    for sex, alone in zip("FM", own, strict=True):
        np.testing.assert_allclose(rows[rows["subgroup"] == sex][NUMBERS], alone[NUMBERS], 1e-6)
    gaps, variances = result.interaction, [each["error"] ** 2 for each in own]
    assert set(gaps["subgroup"]) == {"M"}
    np.testing.assert_allclose(gaps["estimate"], own[1]["estimate"] - own[0]["estimate"], 1e-6)
    np.testing.assert_allclose(gaps["error"] ** 2, sum(variances), 1e-6)
    welch = sum(variances) ** 2 / sum(v**2 / t["df"] for v, t in zip(variances, own, strict=True))
    np.testing.assert_allclose(gaps["df"], welch, 1e-6)
    assert result._json_fields()["interaction_test"]["pvalue"] == pytest.approx(gaps["pvalue"][0])


def test_several_subgroups_have_one_test_near_welchs():
    result = estimate(one_reading(levels="FMXY"))
    own = result.table.dropna(subset="subgroup")
    sizes = own["df"].to_numpy() + 1
    welch = anova_generic(own["estimate"].to_numpy(), own["error"].to_numpy() ** 2 * sizes, sizes)
    test = result._json_fields()["interaction_test"]
    assert test["df"] == 3
    assert test["pvalue"] == pytest.approx(welch.pvalue, abs=0.005)
    assert (result.interaction["pvalue_adjusted"] > result.interaction["pvalue"]).all()


@pytest.mark.parametrize("scale", ["linear", "odds"])
def test_clusters_that_span_subgroups_cancel_in_the_interaction(scale):
    table = one_reading(2000, ward_effect=2)
    table["z"] = table["z"] if scale == "linear" else 1.0 * (table["z"] > 0)
    result = estimate(table, cluster="ward", scale=scale)
    model = (smf.ols if scale == "linear" else smf.logit)("z ~ g * sex", table)
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": table["ward"]}, disp=0)
    [gap] = result.interaction.itertuples()
    size = gap.estimate if scale == "linear" else np.log(gap.estimate)
    assert size == pytest.approx(peer.params.iloc[-1], rel=1e-4)
    assert gap.error == pytest.approx(peer.bse.iloc[-1], rel=0.04)
    assert gap.error < 0.6 * np.hypot(*result.table["error"][1:])
    assert 30 < gap.df < 39


def test_subgroups_seen_at_different_times_are_compared_at_the_same():
    rng, ids = np.random.default_rng(0), np.arange(1200).repeat(3)
    table = with_sex(pd.DataFrame({"id": ids, "g": ids % 2}))
    table["t"] = np.where(table["sex"] == "F", rng.beta(1, 2, 3600), rng.beta(2, 1, 3600))
    table["z"] = 3 * table["t"] * table["g"] + rng.normal(size=3600)
    apart = [estimate(own, by=None).table["estimate"][0] for _, own in table.groupby("sex")]
    assert apart[1] - apart[0] > 0.7
    gap = estimate(table).interaction.iloc[0]
    assert gap.low < 0 < gap.high < 0.5


def test_a_visit_that_one_subgroup_lacks_is_in_neither_average():
    table = with_sex(visit_trial(n=120, leaving=0)).query("t < 4 or sex == 'F'")
    rows = estimate(table).table.query("subgroup == 'F'")
    assert rows["time"].max() == 2
    assert rows["estimate"].iloc[0] == pytest.approx(rows["estimate"].iloc[2:].mean())


def test_a_crossover_an_amount_and_an_imputed_effect_have_subgroups():
    table = with_sex(visit_trial(n=240, leaving=0))
    kinds = {
        "crossover": ((table["id"] + table["t"].rank(method="dense")) % 2, {}),
        "amount": (table["age"] / 10, {"group": None, "exposure": "g"}),
        "starts": (1 * (table["t"] > table["id"] % 5), {}),
        "wards start": (1 * (table["t"] > table["id"] % 5), {"cluster": "ward"}),
    }
    for name, (exposure, options) in kinds.items():
        own = table.assign(g=exposure, ward=table["id"] % 40)
        own["z"] = np.random.default_rng(0).normal(size=len(own)) + 2 * exposure * (own.sex == "M")
        result = estimate(own, **options)
        gap = result.interaction.iloc[0]
        assert abs(gap.estimate - 2) < 3 * gap.error < 1, name
        assert "differs between the subgroups of sex" in " ".join(repr(result).split())


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_swapping_the_subgroups_reverses_the_interaction(seed):
    table = irregular_study(seed, 80)
    one, other = (estimate(with_sex(table, levels)).interaction for levels in ("FM", "MF"))
    np.testing.assert_allclose(one["estimate"], -other["estimate"], atol=1e-6)
    np.testing.assert_allclose(one["pvalue"], other["pvalue"], atol=1e-6)


def test_the_words_lead_with_the_interaction_and_give_no_subgroups_pvalue(tmp_path):
    result = estimate(with_sex(visit_trial(n=120)), at=4)
    text, gap = " ".join(repr(result).split()), result.interaction.query("time == 4").iloc[0]
    assert "The difference by g at t 4 does not clearly differ between the subgroups" in text
    assert f"(interaction p = {gap.pvalue:#.2g})" in text
    assert text.split("For everyone")[0].count("p = ") == 1
    points, _ = result.plot("forest")
    own = result.table.query("time == 4")["estimate"].to_numpy()
    np.testing.assert_allclose(points.get_offsets()[:, 0], own[[1, 2, 0]])
    for name in ("a.nc", "a.zarr"):
        result.save(tmp_path / name)
        pd.testing.assert_frame_equal(xmed.open_result(tmp_path / name).table, result.table)
        assert repr(xmed.open_result(tmp_path / name)) == repr(result)


def test_subjects_and_subgroups_that_cannot_be_used_are_named():
    table = one_reading()
    table.loc[:4, "sex"], table.loc[5:6, "sex"] = None, "X"
    result = estimate(table)
    assert result.table["subgroup"].tolist() == [None, "F", "M"]
    assert result.warnings[0].startswith("sex = X has no estimate.")
    assert "the 5 who have no sex" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("by", "says"),
    [("g", "gives the groups"), ("age", "Cut it"), ("late", "changes within"), ("arm", "Fewer")],
)
def test_what_gives_no_subgroups_is_refused(by, says):
    with pytest.raises(xmed.InputError, match=says):
        estimate(visit_trial().eval("late = t > 1").eval("arm = g"), by=by)


def test_the_command_takes_one_by_and_sends_a_second_group_there(tmp_path):
    one_reading().to_csv(tmp_path / "a.csv", index=False)
    start = f"estimate {tmp_path / 'a.csv'} --subject id --value z --group g".split()
    done = CliRunner().invoke(main, [*start, "--by", "sex", "--json"])
    assert [row["subgroup"] for row in json.loads(done.stdout)["interaction"]] == ["M"]
    assert "as --by" in CliRunner().invoke(main, [*start, "--group", "sex"]).stderr
    assert "one --by" in CliRunner().invoke(main, [*start, "--by", "sex", "--by", "ward"]).stderr


def test_a_groups_own_slope_is_the_mean_of_its_subjects_slopes_per_year():
    table = visit_trial(times=(0, 90, 180, 365), leaving=0)
    cohort = as_cohort(table)
    cohort["time"].attrs["units"] = "day"
    result = quietly(xmed.estimate, cohort, "z", "g")
    each = table.groupby(["g", "id"]).apply(lambda own: np.polyfit(own.t / 365.25, own.z, 1)[0])
    for row in result.slopes.itertuples():
        tested = stats.ttest_1samp(each[row.group], 0)
        assert (row.per, row.slope) == ("year", pytest.approx(each[row.group].mean()))
        assert (row.low, row.high) == pytest.approx(tested.confidence_interval(), rel=1e-5)
    assert "slope per year (95% interval)" in repr(result)


def test_own_slopes_differ_by_the_tables_slope():
    result = estimate(irregular_study(n=100), by=None, adjust="age")
    assert np.diff(result.slopes["slope"]) == pytest.approx(result.table["estimate"][1])


def test_a_risk_out_of_range_is_sent_to_a_ratio():
    table = one_reading(30).assign(z=np.arange(30) != 3).astype({"z": float})
    assert any("use scale='odds'" in each for each in estimate(table, by=None).warnings)


def test_one_effect_for_all_times_is_of_the_times_that_the_subgroups_share():
    table = with_sex(visit_trial(n=600, leaving=0)).query("t < 2 or sex == 'F'")
    result = estimate(table.eval("z = z + t * g"), course="constant")
    gap = result.interaction.iloc[0]
    assert abs(gap.estimate) < 2.5 * gap.error
    assert "as one effect from t 0 to 1" in " ".join(repr(result).split())
    assert "The shortest follow-up is that of sex = M" in result.warnings[0]
    assert len(result.plot("forest")[0].get_offsets()) == 2
