# The study of docs/results.md. Rules and MPC use the gains that are shipped for this task.
format: 1
scenario: corridor
perturbations: [{noise: 0.1}]
episodes: 100
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  alinea: alinea
  pi-alinea: pi-alinea
  hero: hero
  mpc: mpc
  learned: {train: {config: corridor, perturbation: {noise: 0.1}, seeds: [0, 1, 2]}}
