format_version: 1
engine: slotted
capacity_ghz: [10, 30]
link_mbit_s: {min: 400, max: 500}
slots: 2
tasks_per_slot: 20
size_mbit: [2, 5]
wait_rule: used
order: smallest-first
admission: true
