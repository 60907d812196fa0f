"""The marginal energy distance test for sparse longitudinal data."""

from xmed._api import accessor as _accessor  # noqa: F401 - registers Dataset.xmed
from xmed._api.opening import open_result
from xmed._api.screen import screen
from xmed._cohort.simulate import simulate
from xmed._core.errors import InputError, XmedWarning
from xmed._core.options import set_options
from xmed._estimate.api import EstimateResult, estimate
from xmed._io.ingest.api import from_dataframe, from_xarray, ingest
from xmed._io.store.cohorts import open_cohort
from xmed._med.api import Result, energy_test, med_test, noise_variance
from xmed._score.api import ScoreResult, score_test
from xmed._version import __version__

__all__ = [
    "EstimateResult",
    "InputError",
    "Result",
    "ScoreResult",
    "XmedWarning",
    "__version__",
    "energy_test",
    "estimate",
    "from_dataframe",
    "from_xarray",
    "ingest",
    "med_test",
    "noise_variance",
    "open_cohort",
    "open_result",
    "score_test",
    "screen",
    "set_options",
    "simulate",
]
