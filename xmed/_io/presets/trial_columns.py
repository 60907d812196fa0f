"""What the columns of a trial's table of findings mean."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

# These qualifiers follow a domain's two letters, as in OELAT, and ADaM carries them over.
# Results that differ in the first kind are always different outcomes.
_WHAT = ("OBJ", "BDAGNT", "CNDAGT", "TSTDTL", "TSTOPO")
# The second kind may also differ between subjects or visits, with one result each time. It keeps
# a test's results apart only if the data has several of them on one day.
_HOW = ("SPEC", "SCAT", "LAT", "LOC", "DIR", "PORTOT", "LEAD", "TSTCND", "EVAL", "EVALID", "METHOD")
_HOW_BY_NAME = re.compile(r"PARQUAL|PARCAT\d+|AFEYE|FOCID|NHOID|DOMAIN")
# The third kind is pooled, but a condition on it chooses the baseline too.
_POOLED = ("POS", "LNKID", "GRPID", "CAT", "TEST", "TESTCD")
# Results, what follows from them, and what describes the subject: none of these qualifies a test.
_NO_QUALIFIER = re.compile(
    r"..(ORRES|STRES|ORNR|STNR|NRIND|TOX|CLSIG|STAT|REASND|SPID|REFID|[LU]LOQ|LNKGRP).*|.*(SEQ|DY)"
    r"|(AVAL|BASE|P?CHG|R2|[AB]NR|A\d|[AB]TOX|SHIFT|M?CRIT|PARAM|SRC|TRT|RF|DTH|AGE|RACE|ARM).*"
    r"|.*(BLFL|LOBXFL|[SE]DTM?|[DT][TM]F)|ACTARM.*|U?SUBJID|STUDYID|SITEID|COUNTRY|SEX"
)


@dataclass(frozen=True)
class Columns:
    """A standard's names for a table of findings. All but the first four may be absent."""

    table: str  # a domain, or a dataset. Each has its own outcomes and baseline flag.
    day: str
    code: str
    number: str
    unit: str
    text: str
    label: str
    sequence: str  # numbers a subject's samples, so rows that share a number are of one sample
    derived: str  # blank, or N, on rows that were observed
    baseline_flags: tuple[str, ...]  # the first that any row has is used
    qualifiers: tuple[str, ...]  # results that differ in these are different outcomes
    baseline: str = ""  # holds the baseline on each row
    covariates: tuple[str, ...] = ()


@dataclass(frozen=True)
class Qualifiers:
    """A table's further columns that may tell its results apart."""

    always: tuple[str, ...]
    possibly: tuple[str, ...]
    others: tuple[str, ...]

    @classmethod
    def among(cls, header: Sequence[str], taken: Collection[str]) -> Qualifiers:
        names = [name for name, n in Counter(header).items() if n == 1 and name not in taken]
        always = [name for end in _WHAT for name in names if name[2:] == end]
        possibly = [name for end in _HOW for name in names if name[2:] == end]
        possibly += sorted(filter(_HOW_BY_NAME.fullmatch, names))
        others = [
            name
            for name in names
            if name.isidentifier()
            and name not in (*always, *possibly)
            and not _NO_QUALIFIER.fullmatch(name)
        ]
        return cls(tuple(always), tuple(possibly), tuple(others))

    def says_what_is_measured(self, name: str) -> bool:
        return name in (*self.always, *self.possibly) or name[2:] in _POOLED
