"""Weighted sums of distances over pairs of readings. Arrays in, arrays out."""
