"""What knows of all the methods: the screen, the accessor, and reopening a result."""
