"""Putting stations and workers on Ray Serve. Nothing else imports it."""
