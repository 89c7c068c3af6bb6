"""A node's worker: its queue, its timings and what it draws with."""
