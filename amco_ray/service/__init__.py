"""The live service on Ray Serve."""
