"""From pair sums to the G curves and their resampled copies. Arrays in, arrays out."""
