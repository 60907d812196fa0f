import os

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import PBC, ROOT
from hypothesis import HealthCheck, settings

import xmed

settings.register_profile(
    "xmed", derandomize=True, deadline=None, max_examples=40, suppress_health_check=HealthCheck
)
settings.load_profile("xmed")

SLOWEST_FILES = {"test_manual.py", "test_cluster.py", "test_compiled_loops.py"}


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist starts with the files of the most tests
    # For xdist's processes. Where they fill the cores, BLAS's threads make small fits far slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no process is left to finish one alone."""
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES)


@pytest.fixture(autouse=True)
def no_option_is_left_set():
    def chosen():
        return {name: value for name, value in dask.config.get("xmed", {}).items() if value}

    before = chosen()
    yield
    assert chosen() == before


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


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


@pytest.fixture
def pbc(pbc_table):
    values, covariates = ["protime", "bili", "chol"], ["trt", "sex"]
    return xmed.from_dataframe(
        pbc_table, subject="id", time="day", values=values, covariates=covariates
    )


@pytest.fixture(scope="session")
def strawberry_table(shared):
    wide = pd.read_csv(shared / "data" / "strawberry.csv")
    ids, times = np.indices((len(wide), 235)).reshape(2, -1)
    values, labels = wide.drop(columns="class").to_numpy().ravel(), wide["class"].to_numpy()[ids]
    return pd.DataFrame({"id": ids, "t": times + 1, "z": values, "g": labels})


@pytest.fixture(scope="session")
def strawberry(strawberry_table):
    return xmed.from_dataframe(strawberry_table, subject="id", time="t", values="z", covariates="g")


@pytest.fixture
def write(tmp_path):
    def write_text(text, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write_text
