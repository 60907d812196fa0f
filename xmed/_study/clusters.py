"""Bring together the rows of each cluster's subjects, which may lie in any blocks.

Rows are a named tuple of float arrays, each [subject, ...]. A cluster's row is the sum of its
subjects'. Each block sums its own subjects by cluster and stores them. Then each job takes a range
of the clusters' codes from every block.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._core.exchange import Dealt, exchanged
from xmed._core.jobs import Reduction, Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.terms import add_rows

_BYTES_IN_JOB = 2**26


def most_subjects(row_size: int) -> int:
    """For one job, which holds a row of so many numbers for each."""
    return _BYTES_IN_JOB // (8 * row_size)


def by_cluster(rows: Any, codes: np.ndarray) -> np.ndarray:
    """Records of each cluster's `code` and its sums of the rows' fields, in the codes' order."""
    fields = [(name, "f8", part.shape[1:]) for name, part in rows._asdict().items()]
    matrix = np.column_stack([codes, *(part.reshape(len(codes), -1) for part in rows)])
    return _merged([matrix.view([("code", "f8"), *fields])[:, 0]])


def gathered(share: list[ScratchArray], row_type: Any) -> Any:
    """The rows of whole clusters, from a share in `Clusters.reduced`."""
    records = _merged([part.load() for part in share])
    return row_type(*(records[name] for name in row_type._fields))


@dataclass(frozen=True)
class Clusters:
    n_codes: int
    n_jobs: int
    scratch: Scratch

    def stored(self, parts: list[np.ndarray]) -> Dealt:
        """`parts` are from `by_cluster`, for the subjects of one block."""
        records = _merged(parts)
        cuts = np.searchsorted(records["code"], np.linspace(0, self.n_codes, self.n_jobs + 1))
        return Dealt(self.scratch.put(records), cuts)

    def reduced(
        self, reduction: Reduction, pieces: list[Dealt], runner: Runner, *shared: Any
    ) -> Any:
        """Of the shares, each of which is all that the blocks hold of some clusters."""
        shares = exchanged(pieces, runner, self.scratch)
        found = reduction.run(runner, shares, *shared)
        self.scratch.discard([part for share in shares for part in share])
        return found


def _merged(parts: list[np.ndarray]) -> np.ndarray:
    codes = np.unique(np.concatenate([part["code"] for part in parts]))
    sums = np.zeros(len(codes), parts[0].dtype)
    for part in parts:
        add_rows(_as_matrix(part), np.searchsorted(codes, part["code"]), _as_matrix(sums))
    sums["code"] = codes
    return sums


def _as_matrix(records: np.ndarray) -> np.ndarray:
    return np.require(records, requirements=["C", "W"]).view(np.float64).reshape(len(records), -1)
