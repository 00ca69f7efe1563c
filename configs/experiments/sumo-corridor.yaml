# As sumo-merge. An episode takes about a minute, so the search keeps HERO's coordination as it is.
format: 1
scenario: corridor
simulator: sumo
perturbations: [{noise: 0.1}]
episodes: 30
calibrate: {episodes: 6}
policies:
  uncontrolled: uncontrolled
  hero: hero
  pretrained: pretrained
  hero tuned in SUMO:
    tune:
      policy: hero@reach=161@activation=1.43@helpers=2.3@share=0.793@queue_time=0@arrival_time=0
      perturbation: {noise: 0.1}
      trials: 22
      episodes: 3
  trained on the fit:
    train:
      config: for-sumo
      perturbation: {noise: 0.1, capacity: [0.95, 1.1]}
