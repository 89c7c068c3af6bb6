"""A station's HTTP interface."""
