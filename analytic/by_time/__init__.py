"""Days: a station's chain followed through time, from empty or round the cycle of its periodic steady state."""
