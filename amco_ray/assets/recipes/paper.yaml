# The paper's state, reward and hyperparameters.
format_version: 1
state: paper
reward: makespan
hidden: [20, 20]
episodes: 300
episodes_per_step: 1
updates_per_step: 6      # one for every 10 slots
warmup_updates: 20       # none in the first 200 slots
batch_size: 32
replay_size: 500
learning_rate: 0.001
final_learning_rate: 0.001
gamma: 0.9
target_sync_updates: 100
final_explore: 0.01
explore_updates: 990     # the paper's ε, the chance of acting greedily, rises by 0.001 each
# Not in the paper, which saves no policy. This learning never settles, so the last weights are a
# lottery. The file gets those that did best on a replay of the first training episode.
validation_episodes: 1
