# The whole loop of docs/sumo.md: fit the road to SUMO, train on the fit, tune a rule in SUMO, and
# compare all policies there.
format: 1
scenario: merge
simulator: sumo
perturbations: [{noise: 0.1}]
episodes: 30
calibrate: {episodes: 8}
policies:
  uncontrolled: uncontrolled
  pi-alinea: pi-alinea
  pretrained: pretrained
  pi-alinea tuned in SUMO:
    tune:
      policy: pi-alinea@reach=245@relief=1@queue_time=0@arrival_time=0
      perturbation: {noise: 0.1}
      trials: 36
      episodes: 5
  trained on the fit:
    train:
      config: for-sumo
      perturbation: {noise: 0.1, capacity: [0.95, 1.1]}
