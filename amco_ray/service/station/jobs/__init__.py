"""Requests that outlive their connections."""
