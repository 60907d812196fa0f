"""The marginal energy distance test for sparse longitudinal data."""

from xmed._errors import InputError, XmedWarning
from xmed._options import set_options
from xmed._version import __version__

__all__ = ["InputError", "XmedWarning", "__version__", "set_options"]
