"""CDISC's Study Data Tabulation Model: findings domains such as LB and VS, with DM."""

from collections.abc import Sequence

from xmed._io.presets.record import Preset
from xmed._io.presets.trial_columns import Columns
from xmed._io.presets.trial_folder import Standard
from xmed._io.presets.trial_subjects import SUBJECT, SubjectTable


def _columns_in(header: Sequence[str], path: str) -> Columns | None:
    """Every column of a domain starts with its two letters."""
    for domain in (name[:2] for name in header if name[2:] == "TESTCD"):
        if f"{domain}STRESN" in header:
            return Columns(
                table=domain,
                day=f"{domain}DY",
                code=f"{domain}TESTCD",
                number=f"{domain}STRESN",
                unit=f"{domain}STRESU",
                text=f"{domain}STRESC",
                label=f"{domain}TEST",
                sequence=f"{domain}SEQ",
                derived=f"{domain}DRVFL",
                baseline_flags=(f"{domain}BLFL", f"{domain}LOBXFL"),
                qualifiers=(f"{domain}CAT", f"{domain}SPEC"),
            )
    return None


_STANDARD = Standard(
    "SDTM", "columns such as LBTESTCD and LBSTRESN", _columns_in, "dm", SubjectTable
)
SDTM = Preset(
    {"subject": SUBJECT}, _STANDARD.arrange, SubjectTable, table_beside=_STANDARD.subject_table
)
