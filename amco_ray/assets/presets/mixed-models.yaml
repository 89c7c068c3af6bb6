# As `mixed`, with one model in some episodes and many in others.
format_version: 1
engine: event
random_nodes: [2, 16]
per_image_s: [1, 6]
setup_images: [0.05, 1.5]
stations: 2
tasks: 400
load: [0.15, 0.9]
burstiness: [0, 1]
images: {1: 0.4, 2: 0.12, 3: 0.04, 4: 0.2, 6: 0.04, 8: 0.14, 16: 0.04, 32: 0.02}
deadline_per_image_s: 600
random_models: [1, 1, 1, 1, 1, 6, 12, 20, 30, 40]
model_repeats: [0, 0.6]
lora_share: [0, 0.3]
load_s: [1, 12]
lora_load_s: [0.2, 2]
max_loaded: [1, 4]
