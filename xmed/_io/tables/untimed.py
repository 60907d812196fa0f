"""Tables with one reading for each subject and no times, such as a trial's final scores."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from xmed._io import chunks as roles
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.options import flag
from xmed._io.tables.long import Long

NO_TIME = "(no time)"  # in place of the name of the column of times

# Read where no column of ids is named, so that a subject's repeated rows do not pass for subjects.
_ID_NAMES = (
    "usubjid",
    *(
        f"{who}{suffix}"
        for who in ("subject", "subj", "patient", "participant", "person", "student")
        for suffix in ("_id", "id", "")
    ),
    "record_id",
    "pid",
    "id",
)


class Untimed(Long):
    """Every reading is at time zero. With no column of ids, the rows are numbered."""

    def wanted(self) -> Wanted:
        read_options = self.read_options
        if read_options.origin or read_options.time_unit or read_options.visit_times:
            self._named("subject", "time")
        if read_options.subject or self.joined or not read_options.values:
            required = self._named("subject") + read_options.values
            return self._wanted(required, not read_options.values)
        return self._wanted(read_options.values, False, *self._id_names())

    def _id_names(self) -> list[str]:
        read_options = self.read_options
        named = (*read_options.values, *read_options.covariates)
        taken = set(map(fold, named))
        spelled = {fold(condition.name): condition.name for condition in read_options.where}
        return [spelled.get(name, name) for name in _ID_NAMES if name not in taken]

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        count = 0
        for chunk in map(self._cleaned, chunks):
            values = self.read_options.values or self._unclaimed(chunk)
            own: dict[str, str | None] = {roles.OUTCOME + name: name for name in values}
            if not self.read_options.subject:
                own[roles.ID] = next((name for name in self._id_names() if name in chunk), None)
            shaped = self._with_roles(chunk, own)
            columns = {name: shaped[name] for name in shaped.table.column_names}
            columns[roles.WHEN] = pa.array(np.zeros(len(chunk)))
            if roles.ID not in shaped:
                columns[roles.ID] = pa.array(np.arange(count, count + len(chunk)))
                note = (
                    "Each row was taken for a different subject. If a subject has several, name "
                    f"the ids with {flag('subject')} and the times with {flag('time')}."
                )
                shaped = replace(shaped, numbered=True, notes=[*shaped.notes, note])
            count += len(chunk)
            yield replace(shaped.with_columns(columns), names={**shaped.names, roles.WHEN: NO_TIME})
