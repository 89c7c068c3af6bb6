"""Putting stations and workers on Ray Serve. No other part of the service imports Ray."""
