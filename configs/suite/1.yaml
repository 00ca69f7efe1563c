# Version 1 of the standard suite. Nothing here may change: another choice is another version.
# Each task's first level is its own perturbation, and the others lie outside that range.
version: 1
seed: 1000000000000000   # far from the seeds that people train with
episodes: 100
tasks:
  merge-uncertain: [{}, {capacity: 0.9}, {scale: 1.1}]
  corridor-uncertain: [{}, {capacity: 0.9}, {dropout: 0.3, latency: 90s}]
  work-zone: [{}, {capacity: 0.88}, {scale: 1.1}]
