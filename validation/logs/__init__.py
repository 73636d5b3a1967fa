"""Verdicts on other simulators' logs."""
