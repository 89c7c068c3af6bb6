"""Starting Ray, and joining it."""
