# PPO against the replays on the paper's network, as inflows get noisier.
format: 1
scenario: como
routing: controlled
perturbations: [{noise: 0}, {noise: 0.1}, {noise: 0.2}, {noise: 0.3}]
episodes: 1000
hindsight_episodes: 100
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  open-loop-robust: open-loop-robust
  ppo: {train: {perturbation: {noise: 0.2}, seeds: [0, 1, 2]}}
