# The study of docs/uncertainty.md, on the seeds of the suite. Rules and MPC use the settings that
# are shipped for this task.
format: 1
scenario: merge-uncertain
seed: 1000000000000000
episodes: 1000
hindsight_episodes: 100
bracket_episodes: 50
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  open-loop-robust: open-loop-robust
  alinea: alinea
  pi-alinea: pi-alinea
  adaptive-alinea: adaptive-alinea
  mpc: {policy: mpc, episodes: 50}
  stock-ppo: {stock_ppo: {steps: 294912}}
  gradient: {train: {config: gradient, seeds: [0, 1, 2]}}
