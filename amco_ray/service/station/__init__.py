"""A node's station: its tasks in flight, its links to the workers, and its records."""
