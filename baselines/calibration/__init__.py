"""Fit a road and its demands to detector readings."""
