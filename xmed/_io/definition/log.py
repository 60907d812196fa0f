"""What reading a source shows about the study, gathered over its parts in any order."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from xmed._io.definition.sparse import Filling
from xmed._io.definition.trial_log import TrialLog
from xmed._io.ingest.spellings import ends


@dataclass
class StudyLog:
    # By step, the rows that it was applied to and the rows that it left out.
    rows_seen: Counter[str] = field(default_factory=Counter)
    rows_left_out: Counter[str] = field(default_factory=Counter)
    # By condition and table, one file that has the condition's column or lacks it.
    has_column: dict[tuple[str, str], str] = field(default_factory=dict)
    lacks_column: dict[tuple[str, str], str] = field(default_factory=dict)
    values_met: set[tuple[str, str]] = field(default_factory=set)  # a condition and its operand
    near_misses: set[tuple[str, str]] = field(default_factory=set)  # a condition and a text
    extremes: dict[str, np.ndarray] = field(default_factory=dict)  # of the columns put in order
    fillings: dict[str, Filling] = field(default_factory=dict)  # by column
    marks: set[str] = field(default_factory=set)
    codes: set[str] = field(default_factory=set)  # gathered only where there are patterns
    matches: set[tuple[str, str, str]] = field(default_factory=set)  # pattern, kind of code, code
    labels: dict[str, str] = field(default_factory=dict)  # of codes, where the rows hold them
    notes: dict[str, None] = field(default_factory=dict)  # warnings
    trial: TrialLog = field(default_factory=TrialLog)
    # Codes with no time: their rows, whether any has a number, and up to two of their texts.
    timeless_rows: Counter[str] = field(default_factory=Counter)
    timeless_numbers: set[str] = field(default_factory=set)
    timeless_texts: dict[str, set[str]] = field(default_factory=dict)

    def absorb(self, later: StudyLog) -> None:
        self.rows_seen.update(later.rows_seen)
        self.rows_left_out.update(later.rows_left_out)
        self.has_column = later.has_column | self.has_column
        self.lacks_column = later.lacks_column | self.lacks_column
        self.values_met |= later.values_met
        self.near_misses |= later.near_misses
        for name, numbers in later.extremes.items():
            self.add_extremes(name, numbers)
        for name, filling in later.fillings.items():
            self.fillings[name] = self.fillings.get(name, Filling()) + filling
        self.marks |= later.marks
        self.codes |= later.codes
        self.matches |= later.matches
        self.add_labels(later.labels)
        self.notes |= later.notes
        self.trial.absorb(later.trial)
        self.timeless_rows.update(later.timeless_rows)
        self.timeless_numbers |= later.timeless_numbers
        for code, texts in later.timeless_texts.items():
            self.timeless_texts[code] = set(
                sorted(texts | self.timeless_texts.get(code, texts))[:2]
            )

    def add_extremes(self, name: str, numbers: np.ndarray) -> None:
        self.extremes[name] = ends(np.append(numbers, self.extremes.get(name, [])))

    def add_labels(self, labels: dict[str, str]) -> None:
        for code, label in labels.items():
            self.labels[code] = min(label, self.labels.get(code, label))
