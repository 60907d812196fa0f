"""The result of a screen."""
