"""The paper's estimator, its nulls and its defaults. Arrays in and out."""
