"""Permuted labels and random signs, as pure functions of the seed."""
