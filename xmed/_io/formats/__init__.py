"""A reader for each file format, which gives its rows in chunks."""
