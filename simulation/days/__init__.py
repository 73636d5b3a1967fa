"""Days: runs that start empty, many to a compiled call, measured at instants and over windows.

arrivals    when the customers of each day come
recursion   first come, first served with staffing, as a recursion over customers
running     whole days through an engine
networks    the same for a network
auditing    the laws that every day must keep
timetable   the cells that a run is measured in
steps       when a count goes up and down
sums        the kernels that measure
measuring   from records to a tally for each window
settling    the warm-up of a periodic steady state
simulator   replications
"""
