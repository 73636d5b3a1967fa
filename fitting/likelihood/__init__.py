"""Maximum likelihood for phase-type laws and Markovian arrivals, by EM."""
