"""Shuffled Parquet files for timing ingest, made at any size in constant memory."""

import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from xmed._cohort.simulate import simulate

SUBJECTS_PER_PIECE = 500_000
SUBJECTS_PER_FILE = 170_000  # about a million readings
SCHEMA = pa.schema(
    {"id": pa.int64(), "time": pa.float64(), "value": pa.float64(), "group": pa.string()}
)


def write_shuffled_parquet(folder: str | os.PathLike[str], n_subjects: int, seed: int) -> int:
    """Write Example 1 with each reading in a random file and row. Returns the readings' count."""
    rng = np.random.default_rng(seed)
    Path(folder).mkdir(parents=True, exist_ok=True)
    n_pieces = -(-n_subjects // SUBJECTS_PER_PIECE)
    n_files = max(2, -(-n_subjects // SUBJECTS_PER_FILE))
    readings = 0
    with ExitStack() as stack:
        writers = [
            stack.enter_context(pq.ParquetWriter(Path(folder, f"part-{at:04}.parquet"), SCHEMA))
            for at in range(n_files)
        ]
        for piece in range(n_pieces):
            # Every piece spans the whole range of ids, so no row group is already in order.
            table = _piece(np.arange(piece, n_subjects, n_pieces), rng)
            shares = np.array_split(rng.permutation(len(table)), n_files)
            for writer, rows in zip(writers, shares, strict=True):
                writer.write_table(table.take(rows))
            readings += len(table)
    return readings


def _piece(ids: np.ndarray, rng: np.random.Generator) -> pa.Table:
    cohort = simulate(len(ids) // 2, len(ids) - len(ids) // 2, rng=rng)
    owner = np.repeat(np.arange(len(ids)), cohort["rowsize"].values)
    group = pa.array(cohort["group"].values, pa.string()).take(owner)
    columns = [rng.permutation(ids)[owner], cohort["time"].values, cohort["value"].values, group]
    return pa.table(columns, schema=SCHEMA)
