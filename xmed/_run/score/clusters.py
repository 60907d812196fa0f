"""Bring together the rows of each cluster's subjects, which may lie in any blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._compiled.jit import compiled_in_place
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._stats.score.loops import SCORES
from xmed._stats.score.propensity import n_contrasts
from xmed._stats.score.scores import ScoreRows, ScoreSums, summed

_FEW = 2000  # with more, what a cluster's subjects share adds next to nothing to its leverage
_BYTES_IN_JOB = 2**26


def most_subjects(n_groups: int) -> int:
    """For one job, which holds all their rows at once. A row has its scores and about 60 more."""
    return _BYTES_IN_JOB // (8 * (n_contrasts(n_groups) * SCORES + 60))


@dataclass(frozen=True)
class ClusterPiece:
    """Some subjects' rows, summed by cluster, in the order of the clusters' codes."""

    records: ScratchArray
    cuts: np.ndarray  # where each job's share of the codes starts

    @classmethod
    def of(cls, rows: ScoreRows, codes: np.ndarray) -> ClusterPiece:
        fields = [(name, "f8", part.shape[1:]) for name, part in rows._asdict().items()]
        records = np.column_stack([codes, *rows]).view([("code", "f8"), *fields])[:, 0]
        return cls(Scratch().put(_by_cluster([records])), np.empty(0))


@dataclass(frozen=True)
class Clusters:
    n_codes: int
    few: bool
    n_jobs: int
    scratch: Scratch

    @classmethod
    def of(cls, n_codes: int, sampled: np.ndarray, n_jobs: int, scratch: Scratch) -> Clusters:
        """`sampled` are the codes of the sample's subjects."""
        return cls(n_codes, len(np.unique(sampled)) <= _FEW, n_jobs, scratch)

    def stored(self, pieces: list[ClusterPiece]) -> ClusterPiece:
        records = _by_cluster([piece.records.load() for piece in pieces])
        cuts = np.searchsorted(records["code"], np.linspace(0, self.n_codes, self.n_jobs + 1))
        return ClusterPiece(self.scratch.put(records), cuts)

    def shares(self, pieces: list[ClusterPiece]) -> list[list[ScratchArray]]:
        """For each job, all that the blocks hold of its clusters."""
        shares = (
            [piece.records.part(*piece.cuts[job : job + 2]) for piece in pieces]
            for job in range(self.n_jobs)
        )
        return [parts for share in shares if (parts := [part for part in share if len(part)])]


def sum_clusters(share: list[ScratchArray]) -> ScoreSums:
    records = _by_cluster([part.load() for part in share])
    return summed(ScoreRows(*(records[name] for name in ScoreRows._fields)))


def _by_cluster(parts: list[np.ndarray]) -> np.ndarray:
    codes = np.unique(np.concatenate([part["code"] for part in parts]))
    sums = np.zeros(len(codes), parts[0].dtype)
    for part in parts:
        _add_rows(_as_matrix(part), np.searchsorted(codes, part["code"]), _as_matrix(sums))
    sums["code"] = codes
    return sums


def _as_matrix(records: np.ndarray) -> np.ndarray:
    return np.require(records, requirements=["C", "W"]).view(np.float64).reshape(len(records), -1)


@compiled_in_place
def _add_rows(rows: np.ndarray, places: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(places)):
        for column in range(rows.shape[1]):
            sums[places[row], column] += rows[row, column]
