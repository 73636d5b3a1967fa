"""Measuring a network: each station by the accumulators of a queue, and the whole from entering to leaving."""
