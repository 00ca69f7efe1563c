"""An interior-point solver with a sparse factorisation on the grid of cells and steps."""
