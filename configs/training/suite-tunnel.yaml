# PPO's settings for `tunnel` in the suite: the best of 29 trials by docs/scripts/ppo_search.py.
steps: 900000            # with validation, just under the model-free track's budget
validations: 10
validation_episodes: 66
num_envs: 64
epochs: 5
discount: 0.95
gae_lambda: 0.7
reward_scale: 0.1
log_std: -0.5
hidden_layers: [128, 128]
