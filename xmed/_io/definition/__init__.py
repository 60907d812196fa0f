"""Define the cohort while its source is read: conditions, flags, an origin event and age."""
