"""Real images, from diffusers. Importing any of this loads torch, which is slow."""
