"""The ragged cohort: its layout, and building, storing and selecting from it."""
