"""Text, figures and reports from a result Dataset."""
