# As sumo-merge, under the scenario's own perturbation.
format: 1
scenario: work-zone
simulator: sumo
episodes: 30
calibrate: {episodes: 8}
policies:
  uncontrolled: uncontrolled
  mtfc: mtfc
  pretrained: pretrained
  mtfc tuned in SUMO:
    tune:
      policy: mtfc
      trials: 25
      episodes: 4
  trained on the fit:
    train:
      config: gradient
      perturbation: {noise: 0.15, noise_time: [20 s, 120 s], capacity: [0.92, 1.05], speed: [0.95, 1]}
