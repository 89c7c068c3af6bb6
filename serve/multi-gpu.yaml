# One machine with unequal GPUs: `amco serve serve/multi-gpu.yaml`.
# With no `nodes`, each GPU gets a worker anyway. List them only to give them names or settings.
format_version: 1
model: stable-diffusion-v1-5/stable-diffusion-v1-5
nodes:
  - {name: gpu-0, device: "cuda:0", max_batch: 16}
  - {name: gpu-1, device: "cuda:1"}
  - {name: gpu-2, device: "cuda:2", max_batch: 2, dtype: float32}   # an older card
