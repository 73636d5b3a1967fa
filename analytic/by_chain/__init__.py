"""One solver for any Markovian station, on its whole sparse chain."""
