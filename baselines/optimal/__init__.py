"""The convex relaxation, its solvers, and the recovery of controls from its solution."""
