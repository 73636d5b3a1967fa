"""The runs before the replications. They audit the engine, and find how long the model takes to forget its start."""
