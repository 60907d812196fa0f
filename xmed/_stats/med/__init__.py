"""The marginal energy distance test. The paper's estimator is in `estimator`."""
