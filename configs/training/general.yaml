# Default settings of `ctm-gym train CTM-Freeways-v1`, which made `general`. See ppo.yaml for the keys that it shares.
algorithm: gradient
steps: 72000000
roads: 16777216          # how many generated roads take turns; with this many, none comes twice
roads_per_update: 2
num_envs: 16             # the episodes on each of them
delay: 2                 # the updates that a gradient is old when it is applied, so that workers need not wait
learning_rate: 0.005     # of SOAP; falls to zero over the last 70% of the run
weight_decay: 0.02
hidden_layers: [96, 48]
memory: 16               # the numbers that each meter remembers, and tells its neighbours
noise: 0.2               # on each meter's output; falls to zero
queue_weight: [12, 4]    # at the start and at the end: the extra weight of a vehicle in a short queue at a capacity drop
closing: 1               # the share of the gain from holding a vehicle that is passed to an open meter; falls to zero
steepest_episode: 2      # the most that an episode's gradient counts, over that of the road's median episode
steepest_road: 0.2       # the same for a road's, over the median of the last roads
validations: 10
validation_roads: 96
validation_episodes: 16  # on each of them
