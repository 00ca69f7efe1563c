"""The single and vector environments, with their actions, observations and perturbations."""
