"""Measurement error: estimating its variance, and evening it out between groups."""
