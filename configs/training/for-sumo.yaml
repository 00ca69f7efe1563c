# For a road that was fitted to SUMO. On merge, SUMO's vehicle counts scatter around the fitted model's by
# about this much, in the units of the centred observation.
algorithm: gradient
density_noise: 0.4
density_bias: 0.15
