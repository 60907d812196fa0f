"""Results as Datasets and files, and as text, figures and reports."""
