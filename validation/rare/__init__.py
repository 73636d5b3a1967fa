"""Estimates and verdicts for probabilities that a plain run would not reach."""
