"""The branches of a station's seed. Each purpose has its own, so that a new one moves no other's random numbers."""

ARRIVALS, SERVICE, PATIENCE, IN_TURN, BAULKING, ORDER, UP, REPAIR, START, FIRST_UP, MIDWAY = range(11)
