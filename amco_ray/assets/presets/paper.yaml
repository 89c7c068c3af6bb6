# The paper's default setting, with the values that its authors' code uses.
format_version: 1
engine: slotted
capacity_ghz: {min: 10, max: 50}   # five nodes, in even steps
link_mbit_s: {min: 400, max: 500}  # by destination
slots: 60
slot_s: 1.0
tasks_per_slot: 50
arrival_probability: 0.3
size_mbit: [2, 5]
cycles_per_bit: [102.4, 307.2]
deadline_s: 1.0
wait_rule: selected
order: arrival
admission: false
