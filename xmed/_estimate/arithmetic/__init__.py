"""The estimate's design, its covariance, and inference from it. Arrays in and out."""
