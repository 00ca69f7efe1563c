# The study of docs/results.md. Rules and MPC use the gains that are shipped for this task.
format: 1
scenario: detour
perturbations: [{noise: 0.1}]
episodes: 1000
hindsight_episodes: 100
bracket_episodes: 20
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  open-loop-robust: open-loop-robust
  back-pressure: back-pressure
  mpc: {policy: mpc, episodes: 20}
  gradient: {train: {config: gradient-plain, perturbation: {noise: 0.1}, seeds: [0, 1, 2]}}
