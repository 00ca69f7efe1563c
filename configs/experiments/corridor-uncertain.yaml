# The study of docs/uncertainty.md, on the seeds of the suite. Rules and MPC use the settings that
# are shipped for this task.
format: 1
scenario: corridor-uncertain
seed: 1000000000000000
episodes: 1000
hindsight_episodes: 100
bracket_episodes: 10
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  open-loop-robust: open-loop-robust
  alinea: alinea
  pi-alinea: pi-alinea
  adaptive-alinea: adaptive-alinea
  hero: hero
  mpc: {policy: mpc, episodes: 10}
  stock-ppo:
    stock_ppo:
      steps: 3000000
      num_envs: 64
      arguments: {n_steps: 240, batch_size: 1920, n_epochs: 5, learning_rate: 0.0005, gamma: 0.97,
                  gae_lambda: 0.9, policy_kwargs: {log_std_init: -1}}
  gradient: {train: {config: gradient, seeds: [0, 1, 2]}}
