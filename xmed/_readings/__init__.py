"""From a cohort to one outcome's readings, in blocks of subjects and slabs of values."""
