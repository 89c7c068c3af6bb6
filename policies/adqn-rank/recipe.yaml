# The shipped policy: amco train mixed --recipe policies/adqn-rank/recipe.yaml
# Other keys are those of `fast`. The effect on later tasks is noisy, so this takes more samples.
format_version: 1
episodes: 480
batch_size: 512
