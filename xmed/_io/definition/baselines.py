"""Baselines among the rows that conditions leave out, in tables that follow no trial's standard."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from xmed._cohort.conditions import Condition
from xmed._io import chunks as roles
from xmed._io.cells.labels import present
from xmed._io.chunks import Chunk, fold
from xmed._io.options import ReadOptions
from xmed._io.tables.long import Long

RESTORED = "restored baselines"  # a kind of count, of all rows and of those that fail a condition
THINNED = "thinned"  # and of the kept subjects who lost rows to a condition
SERIES = "series"  # one subject's rows of one code
_OF_WHAT = re.compile(
    r"(?i)(?<![a-z])(units?|test|testcd|code|param\w*|analyte|item\w*|specimen|concept|source_value)"
    r"(?![a-z])"
)
_OF_READINGS = (roles.ID, roles.WHEN, roles.EVENT, roles.UNIT, roles.SIDE)


def holds_for_baselines(condition: Condition, read_options: ReadOptions) -> bool:
    """A condition on who or what was measured, or on the result itself."""
    options, name = read_options, fold(condition.name)
    if name == fold(str(options.time)):
        return False
    own = [options.subject, options.code, options.code_unit]
    if options.is_events:
        own.append(options.code_value or "value")
    elif not options.values and condition.order:  # every column of numbers is then an outcome
        return True
    return name in map(fold, filter(None, (*own, *options.values))) or bool(_OF_WHAT.search(name))


def bit_of(condition: Condition, read_options: ReadOptions) -> int:
    """In a row's UNMET."""
    return 1 << min(read_options.where.index(condition), 62)


def left_out_rows(
    chunk: Chunk, met: Mapping[Condition, np.ndarray], shape: Long
) -> Iterator[Chunk]:
    """The readings that may be baselines. Time zero is not known until after the sort."""
    options = shape.read_options
    unmet, keep = np.zeros(len(chunk), np.int64), present(shape.ids(chunk)[roles.ID])
    for condition, holds in met.items():
        unmet |= bit_of(condition, options) * ~holds
        keep = keep & (holds | (not holds_for_baselines(condition, options)))
    keep = keep & (unmet > 0)
    if keep.any():
        shaped = next(shape.shape([chunk.keep(keep)]))
        names = shaped.table.column_names
        columns = {n: shaped[n] for n in names if n in _OF_READINGS or n.startswith(roles.OUTCOME)}
        at = keep & np.isin(chunk.rows, shaped.rows)  # a standard may not count all as readings
        yield shaped.with_columns(columns | {roles.UNMET: unmet[at]})


def baselines_among(kept: pd.DataFrame, aside: pd.DataFrame, outcomes: Sequence[str]) -> np.ndarray:
    """Which rows of `aside` are some outcome's last reading up to time zero.

    The frames have SERIES, WHEN and the outcomes for columns, and `aside` has UNMET too.
    """
    series, unmet = aside[SERIES].to_numpy(), aside[roles.UNMET].to_numpy()
    when, taken = (pd.MultiIndex.from_frame(each[[SERIES, roles.WHEN]]) for each in (aside, kept))
    # A condition that tells simultaneous results apart, as of two eyes, says what was measured.
    beside = when.isin(taken) & aside[roles.WHEN].notna().to_numpy()
    of_what, at = np.zeros(len(aside), np.int64), pd.factorize(series)[0]
    np.bitwise_or.at(of_what, at[beside], unmet[beside])
    possible = ((unmet & of_what[at]) == 0) & np.isin(series, kept[SERIES])

    failed = aside[roles.UNMET].map({each: int(each).bit_count() for each in np.unique(unmet)})
    rows = pd.concat([aside.assign(failed=failed)[possible], kept.assign(failed=0)])
    rows, chosen = rows[rows[roles.WHEN] <= 0], np.zeros(len(aside), bool)
    for outcome in outcomes:
        own = rows.loc[rows[outcome].notna(), [SERIES, roles.WHEN, "failed"]]
        for column, best in ((roles.WHEN, "max"), ("failed", "min")):
            own = own[own[column] == own.groupby(SERIES)[column].transform(best)]
        chosen[own.index[own["failed"] > 0]] = True
    return chosen
