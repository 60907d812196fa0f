import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import xmed
from xmed._api.opening import method_of
from xmed._med.arithmetic.records import record_type
from xmed._med.engines.draws import RandomLabels, Signs, Strata
from xmed._screen import words as screen_words

ROOT = Path(__file__).parent.parent
PBC = ROOT / "examples" / "data" / "pbcseq.csv"


def cohort_of(table, covariates=("g",)):
    values = [name for name in ("z", "w") if name in table]
    return xmed.from_dataframe(
        table, subject="id", time="t", values=values, covariates=list(covariates)
    )


def table_of(cohort):
    """A simulated cohort as a long table."""
    rowsize = cohort["rowsize"].values
    return pd.DataFrame(
        {
            "id": np.repeat(cohort["subject"].values, rowsize),
            "t": cohort["time"].values,
            "z": cohort["value"].values,
            "g": np.repeat(cohort["group"].values, rowsize),
        }
    )


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xmed.XmedWarning)
        return function(*arguments, **options)


def run(table, value="z", covariates=("g",), **options):
    options = {"rng": 0, "n_resamples": 39, **options}
    return quietly(xmed.med_test, cohort_of(table, covariates), value, "g", **options)


def unpacked(draw, n_units):
    """[resample, unit] of a draw's bits."""
    records = np.zeros(n_units, record_type(1))
    records["subject"] = np.arange(n_units)
    bits = np.unpackbits(draw.bits(records), axis=1, bitorder="little")
    return bits[:, : len(draw.resamples)].T.astype(bool)


def drawn_members(sizes, group, n_resamples, seed):
    """Who is in `group` in each permutation, with subjects in the order of their ids."""
    strata = Strata(np.array([sizes]), np.ones(1, int), [])
    return unpacked(RandomLabels.of(range(1, n_resamples + 1), group, strata, seed), sum(sizes))


def drawn_signs(n_subjects, n_resamples, seed):
    return 2.0 * unpacked(Signs(range(1, n_resamples + 1), seed), n_subjects) - 1


def assert_same_test(one, other, tolerance=1e-9):
    scale = float(abs(one.curves["g1"]).max())
    assert one.pvalue == other.pvalue
    close = {"rtol": 0, "atol": tolerance * scale}
    np.testing.assert_allclose(other.statistic, one.statistic, **close)
    np.testing.assert_allclose(other.null_distribution, one.null_distribution, **close)
    for name in ("g1", "g2", "g3", "energy"):
        np.testing.assert_allclose(other.curves[name], one.curves[name], **close)


def screen_as_text(screen, most):
    return screen_words.screen_as_text(screen, method_of(screen), most)
