format_version: 1
size: 768x512
steps: 8
sampler: Euler a
