"""Policies, all behind Stable-Baselines3's `predict`."""
