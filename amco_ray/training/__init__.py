"""Training policies with RLlib."""
