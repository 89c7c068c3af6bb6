"""Calls between nodes: typed messages over TLS, with a certificate checked at each end.

They need no head, and cost a small part of what a call through a Serve handle does.
"""
