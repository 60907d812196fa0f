import numpy as np
import pytest
from helpers import run

import xmed


@pytest.mark.parametrize(
    ("visits", "bandwidth"), [((2, 10), None), (5, None), ((2, 10), 2.0), ((12, 14), 0.02)]
)
def test_sparse_data_is_sent_to_med_test(visits, bandwidth):
    cohort = xmed.simulate(10, 10, visits=visits, rng=0)
    with pytest.raises(xmed.InputError, match="med_test"):
        xmed.energy_test(cohort, "value", "group", bandwidth=bandwidth)


def test_strawberry_complete_and_thinned(strawberry, strawberry_table):
    assert xmed.energy_test(strawberry, "z", "g", n_resamples=199, rng=0).pvalue == 0.005
    kept = np.random.default_rng(0).integers(2, 11, 983)
    shuffled = strawberry_table.sample(frac=1, random_state=0)
    thinned = shuffled[shuffled.groupby("id").cumcount() < kept[shuffled["id"]]]
    assert run(thinned, n_resamples=199).pvalue == 0.005
