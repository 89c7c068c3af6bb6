"""Simulators: the paper's slotted model, and an event-driven twin of the live service."""
