"""Carrying out the marginal energy distance test and the test of whole curves."""
