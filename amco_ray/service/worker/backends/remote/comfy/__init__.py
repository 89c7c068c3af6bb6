"""A ComfyUI server as a worker's backend. `service.comfy` knows its graphs and its protocol."""
