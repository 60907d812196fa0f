from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent
PBC = ROOT / "examples" / "data" / "pbcseq.csv"

settings.register_profile(
    "xmed", derandomize=True, deadline=None, max_examples=40, suppress_health_check=HealthCheck
)
settings.load_profile("xmed")


@pytest.fixture(scope="session")
def shared():
    """Public data whose licences keep it out of the project."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the public test data is not beside the checkout")
    return folder


@pytest.fixture
def pbc_table():
    return pd.read_csv(PBC)
