"""The data model: what a cohort is, its units of time, and selecting and simulating one."""
