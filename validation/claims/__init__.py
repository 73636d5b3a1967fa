"""Verdicts on claims and on the solver's values."""
