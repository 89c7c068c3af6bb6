# The shipped policy: amco train mixed-caches --recipe policies/adqn-rank/recipe.yaml
# Other keys are those of `fast`. The effect on later tasks is noisy, so this takes more samples.
format_version: 1
episodes: 1600
hidden: [64, 64]
batch_size: 512
replay_size: 300000
