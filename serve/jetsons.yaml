# The paper's test bed: three Jetson AGX Orin and two Xavier NX, each running stable-diffusion.cpp's
#   sd-server -m sd15.safetensors --listen-ip 0.0.0.0
# Put in their addresses, and on any machine that reaches them: `amco serve serve/jetsons.yaml`.
format_version: 1
nodes:
  - {name: orin-1, remote: "http://192.0.2.11:1234"}
  - {name: orin-2, remote: "http://192.0.2.12:1234"}
  - {name: orin-3, remote: "http://192.0.2.13:1234"}
  - {name: xavier-1, remote: "http://192.0.2.14:1234", max_batch: 2}
  - {name: xavier-2, remote: "http://192.0.2.15:1234", max_batch: 2}
