"""Carrying out an estimate: its settings, its passes over the blocks, and its findings."""
