"""Solvers by the classical formulas, for general laws."""
