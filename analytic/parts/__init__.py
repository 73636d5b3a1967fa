"""What several solvers share: servers in matrix form, and exact distributions."""
