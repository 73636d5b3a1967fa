"""Verdicts on the user's own simulator, run over seeds."""
