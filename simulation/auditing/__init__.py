"""The checks of the simulator itself: the laws that every sample path keeps, and one engine against the other."""
