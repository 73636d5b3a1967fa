"""Intervals, stopping, verdicts, claims, traces and baselines."""
