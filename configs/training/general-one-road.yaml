# What `ctm-gym train ROAD --base general` changes in general.yaml. The layers are those of the base.
steps: 800000
roads_per_update: 1
num_envs: 4
delay: 0
learning_rate: 0.002
weight_decay: 0
noise: 0.1
queue_weight: [2, 0]
steepest_episode: 3
steepest_road: 2
validation_episodes: 32
