"""Running the resamples, and turning their curves into p-values and a result Dataset."""
