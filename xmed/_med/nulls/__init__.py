"""The ways of drawing a null distribution. Each is a `Null` in a file of its own."""

from xmed._med.nulls.base import Null
from xmed._med.nulls.bootstrap import BootstrapNull
from xmed._med.nulls.permutation import PermutationNull

NULLS: dict[str, type[Null]] = {"permutation": PermutationNull, "bootstrap": BootstrapNull}
