"""The results of the score test and its screen."""
