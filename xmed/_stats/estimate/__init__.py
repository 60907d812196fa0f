"""The linear model behind `estimate`: its design, its covariance, and inference from it."""
