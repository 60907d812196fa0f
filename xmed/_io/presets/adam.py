"""CDISC's Analysis Data Model: datasets in the Basic Data Structure, with ADSL."""

from collections.abc import Sequence

from xmed._io.presets.record import Preset
from xmed._io.presets.trial_folder import Standard
from xmed._io.presets.trial_tables import SUBJECT, USUAL, Columns, SubjectTable

_COLUMNS = Columns(
    day="ADY",
    code="PARAMCD",
    number="AVAL",
    unit="AVALU",
    text="AVALC",
    label="PARAM",
    derived="DTYPE",
    baseline_flags=("ABLFL",),
    qualifiers=("PARAM", "BASETYPE"),
    covariates=("TRTP", "TRTA"),
)


class _Adsl(SubjectTable):
    usual = ("TRT01P", "TRT01A", *USUAL, "AGEGR1", "SAFFL", "ITTFL", "FASFL", "PPROTFL", "EFFFL")


def _columns_in(header: Sequence[str]) -> Columns | None:
    # With CNSR, AVAL is a time to an event and not a reading.
    return _COLUMNS if {"PARAMCD", "AVAL"} <= set(header) and "CNSR" not in header else None


_STANDARD = Standard("ADaM", "the columns PARAMCD and AVAL", _columns_in, "adsl", _Adsl)
ADAM = Preset({"subject": SUBJECT}, _STANDARD.arrange, covariate_table=_Adsl)
