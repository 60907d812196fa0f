"""Long, wide and event tables: the role of each column."""
