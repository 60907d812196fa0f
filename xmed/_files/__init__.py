"""From users' files to typed tables."""
