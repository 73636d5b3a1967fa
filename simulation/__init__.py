"""Random streams, the two engines, accumulators and replications. Nothing here may use a solver."""
