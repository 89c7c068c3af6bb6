format_version: 1
host: 127.0.0.1
port: 8100
model: someone/model
policy: optimal
steps: 25
limits: {images: 100}
nodes:
  - {name: a, device: "cuda:0", dtype: float16, max_batch: 4}
  - {name: b, emulate: {per_image_s: 2, setup_s: 1}}
