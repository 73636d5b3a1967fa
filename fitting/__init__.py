"""From data to model objects: laws, arrival processes and whole stations."""
