"""Scripts that run other programs for real. They are too heavy for CI."""
