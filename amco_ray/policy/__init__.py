"""Policies pick the subset of workers for a task."""
