# The study of docs/results.md on the afternoon peak of I-80:
#   ctm-gym fetch i80
#   ctm-gym experiment i80 --scenario i80 --out runs/i80
# Without --scenario, it takes your own import of that road.
format: 1
scenario: runs/i80.yaml
perturbations:
  - &peak {scale: 1.02, noise: 0.05}
episodes: 100
hindsight_episodes: 20
hindsight_gap: 1.0e-4
bracket_episodes: 1
policies:
  uncontrolled: uncontrolled
  open-loop: open-loop
  open-loop-released: open-loop-released
  open-loop-robust: open-loop-robust
  pi-alinea: {tune: {policy: pi-alinea, episodes: 32, perturbation: *peak}}
  hero: {tune: {policy: hero, episodes: 32, perturbation: *peak}}
  mpc:
    tune: {policy: mpc@horizon=900@incident_time=600@set_point=1, trials: 5, episodes: 1, perturbation: *peak}
    episodes: 1
  general: general
  gradient: {train: {config: gradient, perturbation: *peak}}
