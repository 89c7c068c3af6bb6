# After the paper's test bed: three fast nodes, and two that are four times slower.
format_version: 1
engine: event
per_image_s: [2, 2, 2, 8, 8]
setup_images: 0.5
max_batch: 8
steps: 30
image_mbit: 3.2        # a 512 × 512 PNG
link_mbit_s: 1000
latency_s: 0.01
report_delay_s: 0.1
noise: 0.03
tasks: 1000
load: 0.6
burstiness: 0
images: {1: 0.58, 2: 0.08, 4: 0.19, 8: 0.15}
deadline_per_image_s: 60
order: smallest-first
admission: true
