"""Verdicts on the user's own simulator, run over seeds."""

MAX_RUNS = 10_000  # by default
TIMEOUT = 600  # seconds for one run, by default
