"""The three numerical studies of Como, Lovisari and Savla."""
