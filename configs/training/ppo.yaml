# Default settings of `ctm-gym train`. A file given with --config replaces any of them.
steps: 500000            # environment steps in all, rounded up to whole rollouts
num_envs: 128
rollout_steps: 25        # steps of each environment between updates
batch_size: 800
epochs: 5
learning_rate: 0.003     # falls linearly to a twentieth
discount: 1.0            # the cost is a plain sum over a finite horizon
gae_lambda: 0.9
clip_range: 0.2
log_std: -1.0            # of the exploration noise at the start
hidden_layers: [64, 64]
validations: 20          # how often the policy is judged; the best one is kept
validation_episodes: 256
