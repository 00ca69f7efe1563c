# Version 2 of the standard suite. Nothing here may change: another choice is another version.
version: 2
seed: 2000000000000000   # of the first episode; far from the seeds that people train with
episodes: 40             # at each level
budget: 1000000          # the steps of one run on one task, in the model-free track
# A task's first level is its own perturbation. `outer` is what the second changes.
tasks:
  freeways:
    id: CTM-Freeways-v1
    outer: {mainline_capacity: [0.84, 0.88]}
    # The first 40 roads from 2e15 with at most 60,000 cells × steps, which keeps MPC affordable.
    roads: [2000000000000001, 2000000000000002, 2000000000000006, 2000000000000008,
            2000000000000009, 2000000000000012, 2000000000000013, 2000000000000014,
            2000000000000015, 2000000000000018, 2000000000000020, 2000000000000022,
            2000000000000025, 2000000000000027, 2000000000000030, 2000000000000033,
            2000000000000034, 2000000000000035, 2000000000000037, 2000000000000039,
            2000000000000040, 2000000000000042, 2000000000000045, 2000000000000046,
            2000000000000049, 2000000000000050, 2000000000000052, 2000000000000053,
            2000000000000054, 2000000000000057, 2000000000000058, 2000000000000059,
            2000000000000060, 2000000000000062, 2000000000000063, 2000000000000064,
            2000000000000065, 2000000000000067, 2000000000000068, 2000000000000069]
  commuter:
    id: CTM-Commuter-v1
    outer: {dropout: 0.25, latency: 90s}
  tunnel:
    id: CTM-Tunnel-v1
    outer: {mainline_capacity: [0.9, 0.93]}
  region:
    id: CTM-Region-v1
    outer: {scale: [1.08, 1.14]}
# Beside the score. METANET plays the first episodes of each task's own level.
metanet_episodes: 8
i80_episodes: 4
i80_perturbation: {scale: 1.02, noise: 0.05}
