# Default settings of `ctm-gym train --algorithm sac`. See ppo.yaml for the keys that it shares.
algorithm: sac
imitation_episodes: 0
steps: 300000
num_envs: 32
batch_size: 256
gradient_steps: 2        # after each step of all environments
buffer_size: 300000
return_steps: 5          # rewards that are summed before the critic takes over
learning_rate: 0.001
discount: 0.98
reward_scale: 1.0
entropy: 0.02            # its weight at the start
log_std: -1.0            # of the exploration at the start, and the entropy to keep for each entry
reach: 2.0               # the most that the network can add to an entry of the action
hidden_layers: [64, 64]
validations: 20
validation_episodes: 256
