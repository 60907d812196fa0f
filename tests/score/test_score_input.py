"""What the score test refuses, and what it warns of."""

import numpy as np
import pytest
from helpers import quietly
from score_helpers import as_cohort, scored, study

import xmed

TABLE = study(n=200)
OF_THE_OTHER_TEST = {
    "bandwidth": 2,
    "kernel": "uniform",
    "grid": 11,
    "detrend": False,
    "weighting": "time",
    "n_resamples": 99,
    "rng": 0,
    "strata": "sex",
}


@pytest.fixture(scope="module")
def cohort():
    return as_cohort(TABLE)


@pytest.mark.parametrize("name", OF_THE_OTHER_TEST)
def test_options_of_resampling_are_refused(cohort, name):
    option, refusal = (
        {name: OF_THE_OTHER_TEST[name]},
        f"{name} .* does not apply to the score test: it",
    )
    with pytest.raises(xmed.InputError, match=refusal):
        xmed.score_test(cohort, "z", "g", **option)
    with pytest.raises(xmed.InputError, match=refusal):
        xmed.screen(cohort, group="g", method="score", **option)


@pytest.mark.parametrize("option", [{"adjust": "age"}, {"cluster": "ward"}, {"method": "score"}])
def test_what_cannot_be_permuted_is_sent_to_the_score_test(cohort, option):
    with pytest.raises(xmed.InputError, match=r"xmed\.score_test"):
        cohort.xmed.test("z", "g", **{"method": "permutation"} | option)
    if "method" not in option:
        with pytest.raises(xmed.InputError, match="Permutation is not valid with"):
            xmed.screen(cohort, group="g", method="permutation", **option)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"adjust": "agee"}, "Did you mean 'age'"),
        ({}, {"adjust": ["age", "g"]}, "'g' gives the groups"),
        ({}, {"cluster": "g"}, "'g' gives the groups"),
        ({}, {"cluster": ["ward", "sex"]}, "one covariate"),
        ({}, {"adjust": "z"}, "a value for each reading"),
        ({}, {"adjust": [["age"]]}, "by its name"),
        ({}, {"domain": (5, 1)}, "start < stop"),
        ({}, {"domain": (50, 60)}, "no reading in the domain"),
        ({}, {"adjust": "baseline"}, "have no 'baseline'"),
        ({"t": -TABLE["t"]}, {"adjust": "baseline"}, "no reading after time zero"),
        ({"age": TABLE["age"].where(TABLE["g"] == 0)}, {"adjust": "age"}, "have no 'age'"),
        ({"name": "n" + (TABLE["id"] % 190).astype(str)}, {"adjust": "name"}, "190 levels for 200"),
        ({"pair": "p" + (TABLE["id"] // 2).astype(str)}, {"adjust": "pair"}, "give it as cluster"),
        ({"arm": TABLE["g"].map({0: "a", 1: "b"})}, {"adjust": ["sex", "arm"]}, "'arm' all but"),
        ({"site": TABLE["g"] * TABLE["ward"]}, {"cluster": "site"}, "in one cluster of 'site'"),
        ({"t": TABLE["t"] + 20 * TABLE["g"]}, {}, "never overlap in time"),
        ({"t": 2 * (TABLE["t"] // 4) + TABLE["g"]}, {}, "The time of a reading all but decides"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(xmed.InputError, match=message):
        scored(TABLE.assign(**columns), **options)


def test_infinities_are_named_by_their_subject(cohort):
    ages, values = cohort["age"].values.copy(), cohort["z"].values.copy()
    ages[7], values[-1] = np.inf, -np.inf
    with pytest.raises(xmed.InputError, match=r"'age' is infinite .* subject 7"):
        scored(cohort.assign(age=("subject", ages)), adjust="age")
    with pytest.raises(xmed.InputError, match="infinite for subject 199"):
        scored(cohort.assign(z=("obs", values)))


def test_one_outcome_at_a_time():
    with pytest.raises(xmed.InputError, match="takes one outcome"):
        xmed.score_test(as_cohort(TABLE.eval("w = -z")), ["z", "w"], "g")


def test_more_terms_than_the_subjects_can_bear():
    table = study(n=30).assign(
        **{f"x{k}": lambda t, k=k: np.sin(t["id"] * k) for k in range(1, 10)}
    )
    with pytest.raises(xmed.InputError, match="takes 18 terms, and there are only 30"):
        scored(table, adjust=[f"x{k}" for k in range(1, 10)])
    assert "p-value is rough" in scored(table, adjust=["x1", "x2", "x3", "x4"]).warnings[0]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"g": 1 * (TABLE["id"] >= 6)}, {}, "only 6 subjects in group 0 .* permutation test"),
        ({"ward": TABLE["id"] % 8}, {"cluster": "ward"}, "only 8 clusters .* permutation test"),
        ({"ward": TABLE["id"].clip(upper=60)}, {"cluster": "ward"}, "as good as 2 of equal size"),
        ({"dose": TABLE["g"] ^ (TABLE["id"] % 30 == 0)}, {"adjust": "dose"}, "'dose' all but"),
        ({"site": "s" + TABLE["id"].clip(upper=40).astype(str)}, {"adjust": "site"}, "rare levels"),
    ],
)
def test_warnings(columns, options, message):
    cohort = as_cohort(TABLE.assign(**columns))
    with pytest.warns(xmed.XmedWarning, match=message) as caught:
        result = xmed.score_test(cohort, "z", "g", **options)
    assert [str(each.message) for each in caught] == result.warnings
    assert caught[0].filename == __file__
    with pytest.warns(xmed.XmedWarning, match=r"For 1 of 1 outcomes \('z'\)"):
        assert xmed.screen(cohort, group="g", method="score", **options)["caution"].item()


def test_a_sound_study_gets_no_warning(cohort):
    assert scored(cohort, adjust=["age", "sex"], cluster="ward").warnings == []


def test_a_pair_that_cannot_be_compared_leaves_the_others():
    table = study(n=300, n_groups=3)
    table = table[(table["g"] == 2) | ((table["t"] < 4) == (table["g"] == 0))]
    result = scored(table)
    assert "never overlap" in result.pairwise["reason"][0]
    assert result.pairwise["pvalue"].isna().tolist() == [True, False, False]
    assert "1 of the 3 pairs of groups could not be compared" in result.warnings[-1]
    row = quietly(xmed.screen, as_cohort(table), group="g", method="score").isel(outcome=0)
    assert row["pvalue"] == pytest.approx(result.pvalue)
    assert "no effect estimate" in row["reason"].item()


def test_a_screen_that_tests_nothing_says_why():
    cohort = as_cohort(TABLE.assign(arm=TABLE["g"]))
    with pytest.warns(xmed.XmedWarning, match="The commonest: 'arm' all but decides"):
        xmed.screen(cohort, group="g", method="score", adjust="arm")
