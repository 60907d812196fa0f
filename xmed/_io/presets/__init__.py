"""Standard layouts of extracts, with one record in one file for each."""

from xmed._io.presets.meds import MEDS
from xmed._io.presets.omop import OMOP
from xmed._io.presets.record import Preset
from xmed._io.presets.trials import ADAM, SDTM

PRESETS: dict[str, Preset] = {"meds": MEDS, "omop": OMOP, "sdtm": SDTM, "adam": ADAM}
