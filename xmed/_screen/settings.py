"""A screen's attributes, some of which joining it to another screen may have dropped."""

from collections.abc import Iterator
from contextlib import contextmanager

from xmed._core.errors import InputError

_STATED = (
    "adjust at baseline_rule call cluster definition domain group_name is_exposure kernel "
    "n_resamples n_subjects_unlabelled reference resamples_are scale seed source_notes strata "
    "time_name time_origin time_units versions warnings"
)


@contextmanager
def refusing_lost_settings(method: str) -> Iterator[None]:
    """Caught, not checked ahead, as each method and each figure reads other attributes."""
    try:
        yield
    except KeyError as error:
        if not error.args or error.args[0] not in _STATED.split():
            raise
        raise InputError(
            f".xmed.{method} needs the screen's attribute {error}, which it has lost, as when "
            "screens that differ are joined. Use each screen apart, or screen their outcomes "
            "together."
        ) from error
