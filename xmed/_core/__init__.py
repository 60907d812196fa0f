"""What every part may use: errors, options, jobs on Dask, and compiled loops' building blocks."""
