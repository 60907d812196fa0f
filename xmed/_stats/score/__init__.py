"""The score test's mathematics. docs/score-test.md gives the formulas."""
