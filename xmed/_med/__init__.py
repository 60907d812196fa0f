"""Zhu and Wang's marginal energy distance test, and the energy test of whole curves."""
