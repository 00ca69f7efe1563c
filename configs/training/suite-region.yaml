# PPO's settings for `region` in the suite: the best of 29 trials by docs/scripts/ppo_search.py.
steps: 900000            # with validation, just under the model-free track's budget
validations: 10
validation_episodes: 66
num_envs: 32
epochs: 3
discount: 0.98
gae_lambda: 0.9
reward_scale: 0.3
log_std: -0.5
hidden_layers: [128, 128]
