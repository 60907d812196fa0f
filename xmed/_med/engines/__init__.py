"""Weighted sums of distances over pairs of readings, for each resample. Arrays in and out."""
