# The study of docs/results.md. Rules and MPC use the gains that are shipped for this task.
format: 1
scenario: detour
perturbations: [{noise: 0.1}]
episodes: 100
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  back-pressure: back-pressure
  mpc: mpc
  learned: {train: {config: detour, perturbation: {noise: 0.1}, seeds: [0, 1, 2]}}
