"""The statistics. Arrays in and out."""
