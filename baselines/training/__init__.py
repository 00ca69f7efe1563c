"""The Stable-Baselines3 adapter, and training with it."""
