import pytest

import xmed
from xmed._cli.inputs import loaded_cohort


@pytest.fixture
def load():
    """Read a source in memory, as the commands do."""

    def in_memory(source, values=(), covariates=(), **options):
        with loaded_cohort(str(source), options, values, covariates) as cohort:
            return cohort

    return in_memory


@pytest.fixture
def read(tmp_path):
    """Read a source in memory and out of core in small blocks, and require the same cohort."""

    def both_ways(source, values=(), covariates=(), block_size=40, **options):
        with xmed.set_options(block_size=block_size):
            store = tmp_path / "read.zarr"
            stored = xmed.ingest(
                source, store, values=values, covariates=covariates, overwrite=True, **options
            )
        with loaded_cohort(str(source), options, values, covariates) as cohort:
            assert stored.compute().identical(cohort)
        return cohort

    return both_ways
