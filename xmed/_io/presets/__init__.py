"""Standard layouts of extracts, with one record for each."""
