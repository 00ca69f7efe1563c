# Default settings of `ctm-gym train --algorithm es`. See ppo.yaml for the keys that it shares.
algorithm: es
steps: 20000000
num_envs: 128            # candidates in a generation, in opposite pairs
hidden_units: 8          # of the network that all entries of the action share
log_std: -3.5            # of the noise on each weight
learning_rate: 0.01      # a weight's usual step; falls linearly to a twentieth
validations: 20
validation_episodes: 256
