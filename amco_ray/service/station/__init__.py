"""A node's station: it plans requests, sends them to the workers, and finishes their pictures."""
