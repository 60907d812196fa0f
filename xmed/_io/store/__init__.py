"""The zarr store of a cohort."""
