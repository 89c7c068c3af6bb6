"""Scheduling as plain computation: no Ray, no clock, no files."""
