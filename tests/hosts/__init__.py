"""Tests that need network namespaces, and so root. `make test-hosts` runs them."""
