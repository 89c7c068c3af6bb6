"""ComfyUI's own API and its editor, on a port of their own."""
