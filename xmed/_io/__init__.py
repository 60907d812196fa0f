"""From users' files to a cohort, and cohorts to and from their stores."""
