"""Carrying out the score test, on blocks of subjects."""
