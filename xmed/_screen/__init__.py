"""Any method on many outcomes."""
