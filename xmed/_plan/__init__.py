"""The domain, bandwidth and grid, chosen without looking at who is in which group."""
