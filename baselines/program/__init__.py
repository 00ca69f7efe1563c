"""The convex relaxation, its solvers, and the certificate of their answers."""
