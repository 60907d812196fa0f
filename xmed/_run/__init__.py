"""Carrying out a test on Dask: graphs of jobs, checkpoints and screens."""
