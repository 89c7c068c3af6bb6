"""The small stand-in for Stable Diffusion that ships with the package, and how it is made."""
