"""Users' files and tables, read in chunks whose columns are named for their roles."""
