"""All that the service knows of ComfyUI: its graphs, saved workflows, and its protocol."""
