# Default settings of `ctm-gym train --algorithm gradient`. See ppo.yaml for the keys that it shares.
algorithm: gradient
steps: 10000000
num_envs: 16             # the episodes of one update
learning_rate: 0.003     # falls along a cosine to zero
start_rate: 0.6          # a meter's rate at the start, over its ramp's peak demand
density_noise: 0         # the deviation of an error that is added to each observed density, anew at each decision
density_bias: 0          # the same for an error that lasts the episode; both apply in validation too.
                         # They need the centred observation, where 0.3 in free flow is a tenth of the critical density.
hidden_layers: [64, 64]
validations: 20
validation_episodes: 256
