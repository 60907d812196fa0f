"""From a cohort and a question to blocks of subjects, for any method."""
