# A state that shows the queues as they are now, and a reward that says what a choice cost.
format_version: 1
state: waits
reward: regret
hidden: [48, 48]
episodes: 320
episodes_per_step: 8
updates_per_step: 40
warmup_updates: 0
batch_size: 256
replay_size: 60000
learning_rate: 0.005
final_learning_rate: 0.0002
gamma: 0                 # the reward already holds the effect on later tasks
target_sync_updates: 100
final_explore: 0.1
explore_updates: null    # the first half of the run
validation_episodes: 0   # keep the last weights
