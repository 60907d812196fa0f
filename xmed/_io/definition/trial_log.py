"""What a trial's tables show of their baselines and qualifiers, gathered in any order."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

# In a row's BASELINE, the bit above those of the flags: its value is from a column of baselines.
STATED = 4
# A row's DERIVED. The second kind stands in for a result beyond a limit of measurement. The last
# two are computed: as an average or a total, or in a way that may be mere carrying forward.
OBSERVED, SUBSTITUTED, COMPUTED, UNEXPLAINED = range(4)
# Where the rows of one code and unit come from: the last of these that any of them does.
DERIVED, BLANK, MEASURED = range(3)
LEFT_OUT_AS_DERIVED = "derived or carried forward"

# The columns of the sample that are not the table's own. The first three are hashes.
SERIES, DAY, TIME = "subject and code", "day", "time"
CODE, KIND, VALUE, SEQUENCE, DATASET = "code", "kind", "value", "sequence", "dataset"
_MOST_ROWS = 100_000


@dataclass
class TrialLog:
    baseline_bits: dict[str, int] = field(default_factory=dict)  # by table, those of any row
    origins: dict[tuple[str, str], int] = field(default_factory=dict)  # by code and unit
    aside: set[tuple[str, str]] = field(default_factory=set)  # of rows kept only as baselines
    # Whole series of results, chosen by their hashes, so that any split gives the same sample.
    _sample: list[pa.Table] = field(default_factory=list)
    _rows: int = 0
    is_sampled: bool = False

    def absorb(self, later: TrialLog) -> None:
        for table, bits in later.baseline_bits.items():
            self.add_bits(table, bits)
        for key, origin in later.origins.items():
            self.add_origin(key, origin)
        self.aside |= later.aside
        self.is_sampled |= later.is_sampled
        for rows in later._sample:
            self.add_results(rows)

    def add_bits(self, table: str, bits: int) -> None:
        self.baseline_bits[table] = bits | self.baseline_bits.get(table, 0)

    def add_origin(self, key: tuple[str, str], origin: int) -> None:
        self.origins[key] = max(origin, self.origins.get(key, origin))

    def add_results(self, rows: pa.Table) -> None:
        self._sample.append(rows)
        self._rows += len(rows)
        if self._rows > 2 * _MOST_ROWS:
            self.sample()

    def sample(self) -> pa.Table:
        whole = pa.concat_tables(self._sample, promote_options="default")
        if len(whole) > _MOST_ROWS:
            series = whole[SERIES].to_numpy()
            whole = whole.filter(series <= np.partition(series, _MOST_ROWS)[_MOST_ROWS])
            self.is_sampled = True
        self._sample, self._rows = [whole], len(whole)
        return whole
