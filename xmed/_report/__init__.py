"""What all results share: their files, sentences, tables, figures and page."""
