# The test bed with a folder of models. Other keys are those of `testbed`.
format_version: 1
engine: event
load: 0.5
models: 20             # of which five take 70% of the tasks
lora_share: 0.17
load_s: 4
lora_load_s: 0.8
max_loaded: 2
