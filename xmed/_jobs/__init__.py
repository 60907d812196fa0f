"""Running jobs on Dask, and their scratch data. Knows nothing of the statistics."""
