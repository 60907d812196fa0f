"""The estimate: by how much the groups differ, from a linear model for repeated measures."""
