"""The score test's ranks, regressions and p-values. Arrays in and out."""
