"""Shipped scenarios and training settings: data only."""
