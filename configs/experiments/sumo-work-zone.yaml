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
      config: for-sumo
      perturbation: {capacity: [0.88, 1.15]}  # the scenario's own range, and that of the fit
