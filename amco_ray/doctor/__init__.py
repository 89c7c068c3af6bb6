"""Trying a service's settings, devices, models and servers, without starting the service."""
