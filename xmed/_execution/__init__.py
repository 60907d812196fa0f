"""Where work runs and where it keeps scratch data. Knows nothing of the statistics."""
