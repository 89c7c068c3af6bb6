"""What it takes to answer as a ComfyUI: reading callers' prompts, and telling them of their runs.

Nothing here has a connection or a file. `station.comfy_front` brings those.
"""
