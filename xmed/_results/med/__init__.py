"""The result of `med_test` or `energy_test`."""
