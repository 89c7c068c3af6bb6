# The paper's test bed: three Jetson AGX Orin and two Xavier NX, each running `amco node --name …`.
# On the head: `amco serve serve/jetsons.yaml --address auto`.
format_version: 1
host: 0.0.0.0
api_key_file: /etc/amco/api-key
model: stable-diffusion-v1-5/stable-diffusion-inpainting
device: cuda
dtype: float16
log_dir: /var/lib/amco/log
nodes:
  - {name: orin-1}
  - {name: orin-2}
  - {name: orin-3}
  - {name: xavier-1, max_batch: 2}
  - {name: xavier-2, max_batch: 2}
