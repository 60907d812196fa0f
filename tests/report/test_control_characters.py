"""Control characters and direction overrides in users' text are shown as escapes in HTML."""

import base64
import re
from xml.etree import ElementTree

import pytest
from helpers import quietly, table_of

import xmed

UNSEEN = "\x1b\x07\x9b\u202e\u2066"


@pytest.fixture(scope="module")
def cohort():
    table = table_of(xmed.simulate(20, 20, rng=0))
    table["g"] += f"{UNSEEN}[31m"
    table.columns = names = [f"{name}{UNSEEN}é" for name in table]
    named = dict(zip(("subject", "time", "values", "covariates"), names, strict=True))
    return xmed.from_dataframe(table, **named).assign_attrs(notes=f"A note {UNSEEN}.")


@pytest.mark.parametrize("kind", ["test", "screen"])
def test_reports_and_their_figures(cohort, kind, tmp_path):
    path, value, group = tmp_path / "report.html", f"z{UNSEEN}é", f"g{UNSEEN}é"
    if kind == "test":
        result = quietly(xmed.med_test, cohort, value, group, n_resamples=19, rng=0)
        result.report(path)
        assert not set(UNSEEN) & set(result._repr_html_())
    else:
        quietly(xmed.screen, cohort, group=group, rng=0).xmed.report(path)
    page = path.read_text(encoding="utf-8")
    assert r"z\x1b\x07\x9b\u202e\u2066é" in page
    images = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)"', page)]
    assert images
    assert not set(UNSEEN) & set("".join([page, *images]))
    for image in images:
        ElementTree.fromstring(image)  # a browser shows nothing of an image that is not XML
