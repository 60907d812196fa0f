"""An estimate as a Dataset, in words and in figures."""
