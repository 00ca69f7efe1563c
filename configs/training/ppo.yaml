# Default settings of `ctm-gym train`. A file given with --config replaces any of them, and may
# add a `base` policy.
algorithm: ppo
imitation_episodes: 0    # hindsight plans that are imitated before learning starts
steps: 500000            # environment steps in all, rounded up to whole rollouts
num_envs: 64             # each plays one whole episode between updates
batch_size: 800          # or the nearest size that divides a rollout
epochs: 5
learning_rate: 0.002     # falls linearly to a twentieth
discount: 0.98
reward_scale: 0.1        # the spread of a step's reward under the starting policy
gae_lambda: 0.9
clip_range: 0.2
log_std: -1.0            # of the exploration noise at the start
hidden_layers: [64, 64]
validations: 20          # how often the policy is judged, the best kept, and a checkpoint written
validation_episodes: 256
