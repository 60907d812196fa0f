"""The score test: whether the groups' ranks differ in level, course or shape."""
