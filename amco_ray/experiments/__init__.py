"""Comparisons, benchmarks and reproductions, built on everything below."""
