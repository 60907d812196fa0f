"""The choices that the tests' options offer, for type checkers, checks and the commands."""

from typing import Literal

Kernel = Literal[
    "epanechnikov", "uniform", "triangular", "biweight", "triweight", "tricube", "cosine"
]
KernelAlias = Literal["quartic", "rectangular"]
NullName = Literal["permutation", "bootstrap", "asymptotic"]
MethodName = Literal[NullName, "score", "estimate"]
EngineName = Literal["sweep", "pairs"]
NoiseRule = Literal["equal", "augment"]
TimeWeighting = Literal["time", "subjects"]
Population = Literal["overlap", "all", "exposed"]
ScaleName = Literal["linear", "log", "odds", "risk", "rate"]
Course = Literal["auto", "constant", "linear"]
TermsRule = Literal["auto", "linear", "flexible"]

PARTS = ("level", "course", "shape")  # of the score test


MOST_TIMES = 5000  # of a grid
