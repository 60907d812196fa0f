"""Readings as a structured array, in which each subject's are together."""

from __future__ import annotations

import numpy as np

from xmed._core.jit import FEWEST_TO_COMPILE_FOR, compiled_in_place


def record_type(n_outcomes: int) -> np.dtype:
    """A reading, with all that a job needs to know of its subject.

    `subject` is the subject's number for resampling, and `count` its number of readings.
    """
    return np.dtype(
        [
            ("time", "f8"),
            ("value", "f8", (n_outcomes,)),
            ("subject", "i8"),
            ("count", "i4"),
            ("group", "i4"),
        ]
    )


def subject_cuts(
    counts: np.ndarray, most_readings: int, most_subjects: int | None = None
) -> tuple[list[int], list[int]]:
    """Where to cut between subjects, as positions among subjects and among readings."""
    ends = counts.cumsum(dtype=np.int64)
    if len(ends) and ends[-1] <= most_readings and len(ends) <= (most_subjects or len(ends)):
        return [0, len(ends)], [0, int(ends[-1])]
    if len(ends):  # equal parts, with room for the subject that crosses each cut
        parts = max(1, -(-int(ends[-1]) // most_readings))
        room = min(int(counts.max()), most_readings // 16)
        most_readings = min(most_readings, -(-int(ends[-1]) // parts)) + room
    subjects, readings = [0], [0]
    while subjects[-1] < len(ends):
        stop = int(np.searchsorted(ends, readings[-1] + most_readings, side="right"))
        stop = max(min(stop, subjects[-1] + (most_subjects or stop)), subjects[-1] + 1)
        subjects.append(stop)
        readings.append(int(ends[stop - 1]))
    return subjects, readings


def subject_bounds(records: np.ndarray) -> np.ndarray:
    """Where each subject's records start, and where the last one's end."""
    subjects = records["subject"]
    return np.concatenate([[0], np.flatnonzero(subjects[1:] != subjects[:-1]) + 1, [len(records)]])


def column(records: np.ndarray, name: str) -> np.ndarray:
    """A field as a new contiguous array, so that each loop is compiled for one layout."""
    return records[name].copy()


def first_values(records: np.ndarray) -> np.ndarray:
    return records["value"][:, 0].copy()


def sorted_within_subjects(records: np.ndarray) -> np.ndarray:
    """Each subject's records by value and then time, whatever order the rows came in."""
    bounds, values, times = subject_bounds(records), first_values(records), column(records, "time")
    return reordered(records, order_within(bounds, values, times))


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """`np.concatenate(parts)` as raw bytes, since NumPy joins records field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def reordered(records: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`records[order]`, which NumPy would copy with a function call for each record."""
    return records.take(order)


def order_within(bounds: np.ndarray, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """The order that sorts each run between `bounds` by `major` and then `minor`."""
    if len(major) < FEWEST_TO_COMPILE_FOR:
        return np.lexsort((minor, major, np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))))
    longest_by_insertion = 256
    order = np.empty(len(major), np.int64)
    _insertion_order(bounds, major, minor, longest_by_insertion, order)
    for run in np.flatnonzero(np.diff(bounds) > longest_by_insertion):
        start, stop = bounds[run : run + 2]
        order[start:stop] = start + np.lexsort((minor[start:stop], major[start:stop]))
    return order


@compiled_in_place
def _insertion_order(
    bounds: np.ndarray, major: np.ndarray, minor: np.ndarray, longest: int, order: np.ndarray
) -> None:
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        if stop - start > longest:
            continue
        for new in range(start, stop):
            slot = new
            while slot > start:
                old = order[slot - 1]
                if major[old] < major[new] or (
                    major[old] == major[new] and minor[old] <= minor[new]
                ):
                    break
                order[slot] = old
                slot -= 1
            order[slot] = new


def reading_weights(counts: np.ndarray) -> np.ndarray:
    """1/N for a subject with N readings, so that every subject counts once."""
    return 1 / counts
