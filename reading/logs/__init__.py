"""Other simulators' logs, from cells to the records of a run."""
