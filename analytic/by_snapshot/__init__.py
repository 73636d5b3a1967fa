"""Solvers that look at the queue once every fixed service time."""
