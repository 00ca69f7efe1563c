# PPO on `detour`, after imitation of hindsight plans.
imitation_episodes: 60
steps: 3000000
learning_rate: 0.001
discount: 0.96
log_std: -2.0
