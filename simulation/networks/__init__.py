"""Runs of a network: where they start, their pilot, and their replications."""
