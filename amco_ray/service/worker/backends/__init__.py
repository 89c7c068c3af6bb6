"""The backends, which make a worker's images: with diffusers, on a server, or by emulation."""
