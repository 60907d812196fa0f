"""Times that are the same but for rounding."""


def rounding_error(start: float, stop: float) -> float:
    """How far rounding may have moved a time in this range, as it does age less age at entry."""
    return max(1e-9 * (stop - start), 1e-12 * max(abs(start), abs(stop)))
