# The figure of docs/uncertainty.md: policies that were made with and without the uncertainty, on
# roads of one hidden capacity each.
format: 1
scenario: merge-uncertain
perturbations:
  [{capacity: 0.9}, {capacity: 0.925}, {capacity: 0.95}, {capacity: 0.975}, {capacity: 1},
   {capacity: 1.025}, {capacity: 1.05}, {capacity: 1.1}]
episodes: 50
policies:
  uncontrolled: uncontrolled
  pi-alinea without uncertainty:
    {tune: {policy: pi-alinea, episodes: 256, perturbation: {capacity: 1, speed: 1}}}
  pi-alinea: pi-alinea
  adaptive-alinea: adaptive-alinea
  gradient without uncertainty: {train: {config: gradient, perturbation: {capacity: 1, speed: 1}}}
  gradient: pretrained
