# Default settings of `ctm-gym train --algorithm gradient`. See ppo.yaml for the keys that it shares.
algorithm: gradient
steps: 10000000
num_envs: 16             # the episodes of one update
learning_rate: 0.003     # falls along a cosine to zero
start_rate: 0.6          # a meter's rate at the start, over its ramp's peak demand
hidden_layers: [64, 64]
validations: 20
validation_episodes: 256
