"""Clients of the service. They know it by its routes alone."""
