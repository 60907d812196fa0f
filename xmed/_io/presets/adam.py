"""CDISC's Analysis Data Model: datasets in the Basic Data Structure, with ADSL."""

import re
from collections.abc import Sequence
from dataclasses import replace

from xmed._cohort.definition import BASE
from xmed._io.presets.record import Preset
from xmed._io.presets.trial_columns import Columns
from xmed._io.presets.trial_folder import Standard
from xmed._io.presets.trial_subjects import SUBJECT, USUAL, SubjectTable

_DATASET = re.compile(r"AD(?!AM$)[A-Z]+")
_COLUMNS = Columns(
    table="",
    day="ADY",
    code="PARAMCD",
    number="AVAL",
    unit="AVALU",
    text="AVALC",
    label="PARAM",
    sequence="SRCSEQ",
    derived="DTYPE",
    baseline_flags=("ABLFL",),
    qualifiers=("PARAM", "BASETYPE"),
    baseline=BASE,
    covariates=("TRTP", "TRTA"),
)


class _Adsl(SubjectTable):
    usual = ("TRT01P", "TRT01A", *USUAL, "AGEGR1", "SAFFL", "ITTFL", "FASFL", "PPROTFL", "EFFFL")


def _columns_in(header: Sequence[str], path: str) -> Columns | None:
    # With CNSR, AVAL is a time to an event and not a reading.
    if not {"PARAMCD", "AVAL"} <= set(header) or "CNSR" in header:
        return None
    # The file names the dataset, as in adlb_2.csv, or else the folder of its parts does.
    names = [name for name in path.upper().split("/") if "=" not in name][:-3:-1]
    found = next(filter(None, map(_DATASET.match, names)), None)
    sequence = next((name for name in header if name[2:] == "SEQ"), _COLUMNS.sequence)
    return replace(_COLUMNS, table=found.group() if found else "", sequence=sequence)


_STANDARD = Standard("ADaM", "the columns PARAMCD and AVAL", _columns_in, "adsl", _Adsl)
ADAM = Preset({"subject": SUBJECT}, _STANDARD.arrange, _Adsl, table_beside=_STANDARD.subject_table)
