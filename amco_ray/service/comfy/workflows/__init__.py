"""Saved workflows: reading one, finding its inputs, and filling them in for a request."""
