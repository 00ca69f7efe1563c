# As sumo-merge, with SUMO's own default drivers.
format: 1
scenario: merge
simulator: sumo
drivers: sumo-default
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
      trials: 20
      episodes: 4
  trained on the fit:
    train:
      config: for-sumo
      perturbation: {noise: 0.1, capacity: [0.95, 1.1]}
