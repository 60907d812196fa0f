"""The statistics that the methods share. Arrays in and out."""
