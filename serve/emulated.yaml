# The testbed preset's five nodes on any laptop. Workers are emulated: they take the time, and
# return random tiles.
format_version: 1
nodes:
  - {name: fast-1, emulate: {per_image_s: 0.2, setup_s: 0.1}}
  - {name: fast-2, emulate: {per_image_s: 0.2, setup_s: 0.1}}
  - {name: fast-3, emulate: {per_image_s: 0.2, setup_s: 0.1}}
  - {name: slow-1, emulate: {per_image_s: 0.8, setup_s: 0.4}}
  - {name: slow-2, emulate: {per_image_s: 0.8, setup_s: 0.4}}
