"""From chunks of rows to a cohort, in memory or in a store."""
