"""Probabilities too small for a plain run, by splitting. docs/methods/rare-events.md describes the method.

hazards    each law as a curve from which the rest of a time can be drawn, given its age
tables     a system's rules as plain arrays
state      a run at one instant, and copies of it
clocks     drawing times and moves
visits     a customer at a station
stepping   from one instant to the next
workload   the same for first come, first served, as a recursion
events     what is counted
counting   counting it
levels     what is watched on the way to the event
sources    what else is, where the event has several sources
bins       which bin of those levels a state is in
tours      the kernel: a plain run, and the branching tours that leave from it
splitter   the Python around the kernel
pilot      how much to split in each bin
limits     what splitting cannot do, or could overlook
safe_classes  the events to which it cannot miss a way
"""
