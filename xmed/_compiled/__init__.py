"""Building blocks of the loops that Numba compiles."""
