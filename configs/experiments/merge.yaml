# The study of docs/results.md. Rules and MPC use the gains that are shipped for this task.
format: 1
scenario: merge
perturbations: [{noise: 0.1}]
episodes: 1000
hindsight_episodes: 100
bracket_episodes: 100
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  open-loop-robust: open-loop-robust
  alinea: alinea
  pi-alinea: pi-alinea
  mpc: {policy: mpc, episodes: 100}
  gradient: {train: {config: gradient, perturbation: {noise: 0.1}, seeds: [0, 1, 2]}}
